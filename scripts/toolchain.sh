# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Where the kernel toolchain and the cache are. Sourced by the other scripts.

SIMPLEFS_CACHE=${XDG_CACHE_HOME:-$HOME/.cache}/simplefs
LLVM_VERSION=19
BINDGEN_VERSION=0.72.1
BINDGEN=$SIMPLEFS_CACHE/bindgen-$BINDGEN_VERSION/bin/bindgen
# Where scripts/setup puts pjdfstest and fsx.
TEST_TOOLS=$SIMPLEFS_CACHE/test-tools

# Debian's compiler by full path: a rustup toolchain on PATH may lack rust-src,
# and a module must be built by the very compiler that built its kernel.
KERNEL_RUSTC=/usr/bin/rustc

# Runs Kbuild with the toolchain that builds the guest kernels.
kernel_make() {
	PATH=/usr/bin:$PATH LIBCLANG_PATH=$("llvm-config-$LLVM_VERSION" --libdir) \
		make LLVM="-$LLVM_VERSION" RUSTC="$KERNEL_RUSTC" BINDGEN="$BINDGEN" "$@"
}

# The value of CONFIG_NAME, without quotes, or nothing if it is off.
kernel_option() { # KERNEL-BUILD-DIRECTORY NAME
	sed -n "s/^CONFIG_$2=\"\?\([^\"]*\)\"\?$/\1/p" "$1/.config"
}

# What `uname -r` says on that kernel.
kernel_release() { # KERNEL-BUILD-DIRECTORY
	cut -s -d '"' -f 2 "$1/include/generated/utsrelease.h"
}

has_rust_metadata() { # KERNEL-BUILD-DIRECTORY
	[[ -e $1/rust/libkernel.rmeta && -e $1/rust/libmacros.so ]]
}

installed_version() { # DEBIAN-PACKAGE
	dpkg-query -W -f '${db:Status-Status} ${Version}\n' "$1" 2>/dev/null | sed -n 's/^installed //p' || true
}

# The tools need Rust 1.85.
cargo_is_recent() {
	[[ $(cargo --version 2>/dev/null) =~ ^cargo\ 1\.([0-9]+) ]] && ((BASH_REMATCH[1] >= 85))
}

# Leaves the person's own toolchain first on PATH, unless it is too old.
prefer_recent_cargo() {
	cargo_is_recent || PATH=/usr/bin:$PATH
}

# The source that vm/kernel unpacked last. The demo and the tests use it as a real tree of files.
kernel_source() {
	local tree newest=
	for tree in "$SIMPLEFS_CACHE"/linux-6.12*/; do
		[[ ! -e $tree/Makefile || $newest -nt $tree ]] || newest=$tree
	done
	echo "${newest%/}"
}
