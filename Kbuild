# SPDX-License-Identifier: GPL-2.0

obj-m := simplefs.o
simplefs-y := src/module.o wrappers.o

# The kernel crate has no bindings for filesystems, so the module generates its own: one for each
# name that src/vfs/ spells c::name. Inline functions get a generated wrapper in wrappers.c.
bound_names := $(sort $(shell grep -Eoh '\<c::\w+' $(src)/src/vfs/*.rs | cut -c4-))
typed_constants := $(shell awk -F'[ ();]+' '/^CONSTANT/ { print $$(NF - 1) }' $(src)/src/vfs/bindings.h)

# Differences between kernels are found in their headers, so that backports count too.
features := $(shell grep '^HAVE_' $(src)/src/vfs/probes | while read -r name headers pattern; do \
	(cd $(srctree)/include/linux && grep -Ezqs "$$pattern" $$(echo $$headers | tr , ' ')) && echo $$name; done)
ccflags-y := $(addprefix -D,$(features))
rustflags-y := $(addprefix --cfg=,$(features))

CFLAGS_wrappers.o := -Wno-missing-prototypes -Wno-missing-declarations

# bindgen parses with clang, which refuses some of GCC's flags. Only these bear on declarations.
parser_flags = $(NOSTDINC_FLAGS) $(LINUXINCLUDE) -include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -U% -O2 -Os -Wp$(comma)% -std=% --target=% -m64 -fms-% -fshort-wchar -funsigned-char,$(c_flags))

quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = $(BINDGEN) $< $(shell grep -E '^--(opaque|blocklist)-type' $(srctree)/rust/bindgen_parameters) \
	--use-core --with-derive-default --ctypes-prefix kernel::ffi \
	--no-layout-tests --no-debug '.*' --formatter none \
	$(addprefix --allowlist-item=,$(filter-out $(typed_constants),$(bound_names)) 'CONSTANT_.*') \
	--wrap-static-fns --wrap-static-fns-path $(obj)/wrappers \
	-o $@ -- $(parser_flags) -w -fno-builtin -D__BINDGEN__ -DMODULE && \
	sed -i 's/const CONSTANT_/const /g' $@

$(obj)/bindings.rs: $(src)/src/vfs/bindings.h FORCE
	$(call if_changed_dep,bindgen)
$(obj)/wrappers.c: $(obj)/bindings.rs ;
$(obj)/src/module.o: $(obj)/bindings.rs
$(obj)/src/module.o: export MODULE_BINDINGS := $(abspath $(obj)/bindings.rs)

targets += bindings.rs
clean-files += wrappers.c
