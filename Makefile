# SPDX-License-Identifier: GPL-2.0
# The commands that a person types. The work is in scripts/ and vm/; the module's rules are in Kbuild.

# The steps share Cargo's and Kbuild's directories, and each is parallel inside.
.NOTPARALLEL:
.PHONY: all tools module demo shell test test-debug test-kernels rust-analyzer lint torture bench install uninstall modules_install deb clean help

ifdef PROFILE
export SIMPLEFS_PROFILE := $(PROFILE)
endif

all: module tools ## Build build/simplefs.ko for the guest kernel, and the tools in build/bin

tools: ## Build only the tools; needs no kernel
	@scripts/setup tools
	@scripts/build-tools

module: ## Build only the module
ifdef KDIR
	@scripts/build-module '$(KDIR)'
	@echo "The module for $(KDIR) is build/kdir/simplefs.ko"
else
	@scripts/setup guest
	@scripts/build-module standard
endif

demo: all ## Boot a guest; format, mount, fill, snapshot and remount a volume
	@vm/run --no-module -- scripts/demo

shell: all ## An interactive guest with a volume mounted on /mnt
	@vm/run --timeout 0 -- scripts/shell

test: ## Lints, host tests, and the selftests on the standard kernel
	@scripts/setup test
	@scripts/test lint host standard

test-debug: ## The selftests on the debug kernel (KASAN, lockdep, fault injection)
	@scripts/setup test
	@scripts/test debug

test-kernels: ## The selftests on Linux 6.12 and on the newest kernel of Debian's trixie-backports
	@scripts/setup test
	@scripts/test standard newest

rust-analyzer: module ## Describe the module to rust-analyzer, in build/rust-project.json
	@scripts/rust-project

lint: ## Only the lints
	@scripts/setup test
	@scripts/test lint

torture: ## The long crash, fuzz and stress runs
	@scripts/setup test
	@scripts/test torture

bench: export SIMPLEFS_PROFILE := release
bench: ## Benchmark beside ext4, XFS and btrfs
	@scripts/setup bench
	@scripts/bench/run

# Under sudo, Cargo may be out of reach, so what the user has built will do.
install: $(if $(and $(SUDO_USER),$(wildcard build/bin/simplefs)),,tools) ## Install the tools, manual and udev rule
	@scripts/install

uninstall: ## Remove them again
	@scripts/install --uninstall

modules_install: ## Build and install the module for KDIR, or for the running kernel
	@scripts/install-module '$(KDIR)'

deb: tools ## Build the Debian packages simplefs-tools and simplefs-dkms in build/
	@scripts/setup deb
	@scripts/build-debs

clean: ## Remove build/ and target/; the cached kernels stay
	rm -rf build target

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z_-]+:.*## / { printf "  make %-16s %s\n", $$1, $$2 }' Makefile
	@echo
	@echo "  KDIR=DIR              build the module for the Rust-enabled kernel in DIR"
	@echo "  PREFIX=DIR            install there and not in /usr/local; DESTDIR=DIR stages an install"
	@echo "  PROFILE=dev           build the tools with Cargo's quicker dev profile"
