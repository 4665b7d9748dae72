/* SPDX-License-Identifier: GPL-2.0 */
/* One spelling for what kernels spell differently. The HAVE_ macros come from the file "probes". */

#ifdef HAVE_FILE_KATTR
typedef struct file_kattr compat_fileattr;
#else
typedef struct fileattr compat_fileattr;
#endif

/* These lie in anonymous unions, whose generated names depend on the version. */
static inline char **compat_inode_link(struct inode *inode) { return &inode->i_link; }
static inline const struct qstr *compat_dentry_name(const struct dentry *dentry) { return &dentry->d_name; }
static inline size_t compat_acl_size(const struct posix_acl *acl) { return posix_acl_xattr_size(acl->a_count); }
static inline struct vfsmount *compat_file_mount(const struct file *file) { return file->f_path.mnt; }
static inline struct dentry *compat_file_dentry(const struct file *file) { return file->f_path.dentry; }

static inline bool compat_is_read_only(struct block_device *bdev) { return bdev_read_only(bdev); }

static inline bool compat_inode_is_new(struct inode *inode)
{
#ifdef HAVE_INODE_STATE_READ
	return inode_state_read_once(inode) & I_NEW;
#else
	return inode->i_state & I_NEW;
#endif
}

#ifdef HAVE_FREEZE_OWNER
static inline int compat_freeze_super(struct super_block *sb, enum freeze_holder who) { return freeze_super(sb, who, NULL); }
static inline int compat_call_freeze(struct super_block *sb, enum freeze_holder who) { return sb->s_op->freeze_super(sb, who, NULL); }
static inline int compat_thaw_super(struct super_block *sb, enum freeze_holder who) { return thaw_super(sb, who, NULL); }
#else
static inline int compat_freeze_super(struct super_block *sb, enum freeze_holder who) { return freeze_super(sb, who); }
static inline int compat_call_freeze(struct super_block *sb, enum freeze_holder who) { return sb->s_op->freeze_super(sb, who); }
static inline int compat_thaw_super(struct super_block *sb, enum freeze_holder who) { return thaw_super(sb, who); }
#endif

/* `size` is what compat_acl_size gives. */
static inline int compat_acl_to_xattr(const struct posix_acl *acl, void *value, size_t size)
{
#ifdef HAVE_ALLOCATING_ACL_TO_XATTR
	void *encoded = posix_acl_to_xattr(&init_user_ns, acl, &size, GFP_KERNEL);

	if (!encoded)
		return -ENOMEM;
	memcpy(value, encoded, size);
	kfree(encoded);
	return 0;
#else
	return posix_acl_to_xattr(&init_user_ns, acl, value, size);
#endif
}

static inline u32 compat_crc32c_by_table(u32 crc, const void *bytes, size_t length)
{
#ifdef HAVE_CRC32C_BY_TABLE
	return __crc32c_le(crc, bytes, length);
#else
	return crc32c(crc, bytes, length);
#endif
}

#ifdef HAVE_IOMAP_BIO_READ
static inline int compat_read_folio(struct folio *folio, const struct iomap_ops *ops) { iomap_bio_read_folio(folio, ops); return 0; }
static inline void compat_readahead(struct readahead_control *rac, const struct iomap_ops *ops) { iomap_bio_readahead(rac, ops); }
#else
static inline int compat_read_folio(struct folio *folio, const struct iomap_ops *ops) { return iomap_read_folio(folio, ops); }
static inline void compat_readahead(struct readahead_control *rac, const struct iomap_ops *ops) { iomap_readahead(rac, ops); }
#endif

/* Older kernels find the write operations in each mapping. */
#ifdef HAVE_IOMAP_WRITE_OPS
typedef struct iomap_write_ops compat_write_ops;
static inline ssize_t compat_buffered_write(struct kiocb *iocb, struct iov_iter *from, const struct iomap_ops *ops, const compat_write_ops *write_ops) { return iomap_file_buffered_write(iocb, from, ops, write_ops, NULL); }
static inline int compat_zero_range(struct inode *inode, loff_t start, loff_t length, const struct iomap_ops *ops, const compat_write_ops *write_ops) { return iomap_zero_range(inode, start, length, NULL, ops, write_ops, NULL); }
static inline int compat_unshare(struct inode *inode, loff_t start, loff_t length, const struct iomap_ops *ops, const compat_write_ops *write_ops) { return iomap_file_unshare(inode, start, length, ops, write_ops); }
static inline vm_fault_t compat_page_mkwrite(struct vm_fault *fault, const struct iomap_ops *ops) { return iomap_page_mkwrite(fault, ops, NULL); }
#else
typedef struct iomap_folio_ops compat_write_ops;
static inline ssize_t compat_buffered_write(struct kiocb *iocb, struct iov_iter *from, const struct iomap_ops *ops, const compat_write_ops *write_ops) { return iomap_file_buffered_write(iocb, from, ops, NULL); }
static inline int compat_zero_range(struct inode *inode, loff_t start, loff_t length, const struct iomap_ops *ops, const compat_write_ops *write_ops) { return iomap_zero_range(inode, start, length, NULL, ops); }
static inline int compat_unshare(struct inode *inode, loff_t start, loff_t length, const struct iomap_ops *ops, const compat_write_ops *write_ops) { return iomap_file_unshare(inode, start, length, ops); }
static inline vm_fault_t compat_page_mkwrite(struct vm_fault *fault, const struct iomap_ops *ops) { return iomap_page_mkwrite(fault, ops); }
#endif

static inline int compat_writepages(struct address_space *mapping, struct writeback_control *wbc, const struct iomap_writeback_ops *ops)
{
#ifdef HAVE_WRITEBACK_RANGE
	struct iomap_writepage_ctx context = { .inode = mapping->host, .wbc = wbc, .ops = ops };

	return iomap_writepages(&context);
#else
	struct iomap_writepage_ctx context = { };

	return iomap_writepages(mapping, wbc, &context, ops);
#endif
}

static inline bool compat_is_overwrite(const struct iomap_ioend *ioend)
{
#ifdef HAVE_IOEND_FLAGS
	return !(ioend->io_flags & (IOMAP_IOEND_SHARED | IOMAP_IOEND_UNWRITTEN));
#else
	return ioend->io_type == IOMAP_MAPPED && !(ioend->io_flags & IOMAP_F_SHARED);
#endif
}
