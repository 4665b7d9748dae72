/* SPDX-License-Identifier: GPL-2.0 */
/* The input of bindgen: headers, typed constants, and one-line wrappers for macros. */

#include <linux/backing-dev.h>
#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/crc32.h>
#include <linux/crc32c.h>
#include <linux/delay.h>
#include <linux/exportfs.h>
#include <linux/fadvise.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/huge_mm.h>
#include <linux/iomap.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/pagemap.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/sched/mm.h>
#include <linux/security.h>
#include <linux/seq_file.h>
#include <linux/slab.h>
#include <linux/statfs.h>
#include <linux/swap.h>
#include <linux/task_io_accounting_ops.h>
#include <linux/uaccess.h>
#include <linux/uio.h>
#include <linux/vmalloc.h>
#include <linux/wait.h>
#include <linux/workqueue.h>
#include <linux/writeback.h>
#include <linux/xattr.h>

#if !defined(CONFIG_64BIT) || !defined(CONFIG_FS_POSIX_ACL)
#error "this module needs a kernel with CONFIG_64BIT and CONFIG_FS_POSIX_ACL"
#endif
#if !defined(CONFIG_BUFFER_HEAD) || !defined(CONFIG_FS_IOMAP)
#error "this module needs CONFIG_BUFFER_HEAD and CONFIG_FS_IOMAP; enabling ext4 selects both"
#endif

#include "compat.h"

/* bindgen cannot evaluate a macro that holds a cast, and makes every other one a u32. */
#define CONSTANT(type, name) static const type CONSTANT_##name = name

CONSTANT(gfp_t, GFP_KERNEL);
CONSTANT(gfp_t, GFP_NOFS);
CONSTANT(gfp_t, GFP_NOIO);
CONSTANT(gfp_t, __GFP_NOFAIL);
CONSTANT(gfp_t, __GFP_NOWARN);
CONSTANT(gfp_t, __GFP_ZERO);
CONSTANT(slab_flags_t, SLAB_ACCOUNT);
CONSTANT(slab_flags_t, SLAB_RECLAIM_ACCOUNT);
CONSTANT(unsigned int, ESCAPE_OCTAL);
CONSTANT(unsigned int, TASK_UNINTERRUPTIBLE);
CONSTANT(blk_opf_t, REQ_IDLE);
CONSTANT(blk_opf_t, REQ_META);
CONSTANT(blk_opf_t, REQ_OP_READ);
CONSTANT(blk_opf_t, REQ_OP_WRITE);
CONSTANT(blk_opf_t, REQ_PRIO);
CONSTANT(blk_opf_t, REQ_RAHEAD);
CONSTANT(blk_opf_t, REQ_SYNC);
CONSTANT(unsigned long, BH_PrivateStart);
CONSTANT(unsigned long, BH_Uptodate);
CONSTANT(unsigned long, SB_ACTIVE);
CONSTANT(unsigned long, SB_I_CGROUPWB);
CONSTANT(unsigned long, SB_I_STABLE_WRITES);
CONSTANT(unsigned long, SB_NOSEC);
CONSTANT(unsigned long, SB_POSIXACL);
CONSTANT(unsigned long, SB_RDONLY);
CONSTANT(unsigned long, SB_SILENT);
CONSTANT(int, AOP_TRUNCATED_PAGE);
CONSTANT(int, FS_ALLOW_IDMAP);
CONSTANT(int, FS_REQUIRES_DEV);
CONSTANT(int, IOCB_DIRECT);
CONSTANT(int, IOCB_HIPRI);
CONSTANT(int, IOCB_NOWAIT);
CONSTANT(int, ACL_TYPE_ACCESS);
CONSTANT(int, ACL_TYPE_DEFAULT);
CONSTANT(int, SEEK_DATA);
CONSTANT(int, SEEK_HOLE);
CONSTANT(int, XATTR_CREATE);
CONSTANT(int, XATTR_REPLACE);
CONSTANT(int, CAP_SYS_ADMIN);
CONSTANT(int, FALLOC_FL_KEEP_SIZE);
CONSTANT(int, FALLOC_FL_PUNCH_HOLE);
CONSTANT(int, FALLOC_FL_ZERO_RANGE);
CONSTANT(umode_t, S_IFBLK);
CONSTANT(umode_t, S_IFCHR);
CONSTANT(umode_t, S_IFDIR);
CONSTANT(umode_t, S_IFIFO);
CONSTANT(umode_t, S_IFLNK);
CONSTANT(umode_t, S_IFMT);
CONSTANT(umode_t, S_IFREG);
CONSTANT(umode_t, S_IFSOCK);
CONSTANT(fmode_t, FMODE_CAN_ODIRECT);
CONSTANT(fmode_t, FMODE_NOWAIT);
CONSTANT(fop_flags_t, FOP_BUFFER_RASYNC);
CONSTANT(fop_flags_t, FOP_DIO_PARALLEL_WRITE);
CONSTANT(vm_fault_t, VM_FAULT_SIGBUS);
CONSTANT(u16, IOMAP_DELALLOC);
CONSTANT(u16, IOMAP_HOLE);
CONSTANT(u16, IOMAP_MAPPED);
CONSTANT(u16, IOMAP_UNWRITTEN);
CONSTANT(u16, IOMAP_F_DIRTY);
CONSTANT(u16, IOMAP_F_SHARED);
CONSTANT(u64, IOMAP_NULL_ADDR);
CONSTANT(u64, STATX_ATTR_NODUMP);

static inline void *rust_kvmalloc(size_t size, gfp_t gfp) { return kvmalloc(size, gfp); }
static inline void *rust_kmalloc(size_t size, gfp_t gfp) { return kmalloc(size, gfp); }
static inline struct page *rust_virt_to_page(const void *address) { return virt_to_page(address); }
static inline void rust_init_work(struct delayed_work *work, work_func_t run) { INIT_DELAYED_WORK(work, run); }
static inline void rust_init_completion(struct completion *done) { init_completion(done); }
static inline void rust_init_rwsem(struct rw_semaphore *lock, const char *name, struct lock_class_key *key) { __init_rwsem(lock, name, key); }
static inline void rust_cond_resched(void) { cond_resched(); }
static inline void rust_smp_rmb(void) { smp_rmb(); }
static inline bool rust_fatal_signal_pending(void) { return fatal_signal_pending(current); }
static inline bool rust_is_dirsync(const struct inode *inode) { return IS_DIRSYNC(inode); }
static inline bool rust_is_sync(const struct inode *inode) { return IS_SYNC(inode); }
static inline blk_mode_t rust_open_mode(bool read_only) { return sb_open_mode(read_only ? SB_RDONLY : 0); }
static inline void *rust_alloc_inode(struct super_block *sb, struct kmem_cache *cache) { return alloc_inode_sb(sb, cache, GFP_KERNEL); }
static inline struct kmem_cache *rust_kmem_cache_create(const char *name, unsigned int size, unsigned int align, slab_flags_t flags, void (*init)(void *)) { return kmem_cache_create(name, size, align, flags, init); }
static inline int rust_swap_activate(struct swap_info_struct *swap, struct file *file, sector_t *span, const struct iomap_ops *ops) { return iomap_swapfile_activate(swap, file, span, ops); }
static inline struct workqueue_struct *rust_alloc_workqueue(const char *purpose, const char *device) { return alloc_workqueue("%s/%s", WQ_MEM_RECLAIM | WQ_UNBOUND, 1, purpose, device); }
static inline bool rust_copy_from_user(void *to, unsigned long from, size_t size) { return !copy_from_user(to, (void __user *)from, size); }
static inline bool rust_copy_to_user(unsigned long to, const void *from, size_t size) { return !copy_to_user((void __user *)to, from, size); }
static inline void *rust_current(void) { return current; }
static inline void rust_init_wait_queue(struct wait_queue_head *queue) { init_waitqueue_head(queue); }
static inline long rust_wait(struct wait_queue_head *queue, bool (*test)(const void *), const void *argument, long timeout) { return wait_event_killable_timeout(*queue, test(argument), timeout); }
static inline void rust_wake_up_all(struct wait_queue_head *queue) { wake_up_all(queue); }
static inline void rust_spin_lock(spinlock_t *lock) { spin_lock(lock); }
static inline void rust_spin_unlock(spinlock_t *lock) { spin_unlock(lock); }
static inline u64 rust_swap_bytes(struct swap_info_struct *swap) { return (u64)swap->max << PAGE_SHIFT; }
static inline bool rust_module_is_live(void *module) { return module_is_live(module); }
static inline struct workqueue_struct *rust_alloc_concurrent_workqueue(const char *device) { return alloc_workqueue("verify/%s", WQ_MEM_RECLAIM | WQ_UNBOUND, 0, device); }
static inline void *rust_folio_byte(struct folio *folio, u64 position) { return folio_address(folio) + offset_in_folio(folio, position); }
static inline void rust_flush_dcache_folio(struct folio *folio) { flush_dcache_folio(folio); }
static inline struct folio *rust_add_empty_page(struct address_space *mapping, pgoff_t index) { return __filemap_get_folio(mapping, index, FGP_CREAT | FGP_FOR_MMAP | FGP_NOFS, mapping_gfp_mask(mapping)); }
static inline bool rust_may_wait_for_io(void) { return current_gfp_context(GFP_KERNEL) & __GFP_IO; }
