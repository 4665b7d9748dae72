# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Where the kernel toolchain and the cache are. Sourced by the other scripts.

SIMPLEFS_CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/simplefs
LLVM_VERSION=19
BINDGEN_VERSION=0.72.1
BINDGEN=$SIMPLEFS_CACHE/bindgen-$BINDGEN_VERSION/bin/bindgen

# Debian's compiler by full path: a rustup toolchain on PATH may lack rust-src,
# and a module must be built by the very compiler that built its kernel.
KERNEL_RUSTC=/usr/bin/rustc

# Runs Kbuild with the toolchain that builds the guest kernels.
kernel_make() {
	PATH=/usr/bin:$PATH LIBCLANG_PATH=$("llvm-config-$LLVM_VERSION" --libdir) \
		make LLVM="-$LLVM_VERSION" RUSTC="$KERNEL_RUSTC" BINDGEN="$BINDGEN" "$@"
}
