# SPDX-License-Identifier: GPL-2.0
#
# `make help` prints the comments that begin with ##.

KDIR ?= /lib/modules/$(shell uname -r)/build
PREFIX ?= /usr/local

# What `make metadata` makes, to build against in place of headers that lack the Rust metadata.
METADATA_DIR = $(CURDIR)/.metadata/$(subst /,_,$(realpath $(KDIR)))
BUILD_DIR = $(if $(wildcard $(METADATA_DIR)/Module.symvers),$(METADATA_DIR),$(KDIR))
RELEASE = $(shell cut -d'"' -f2 $(KDIR)/include/generated/utsrelease.h 2>/dev/null)
KBUILD = $(MAKE) -C $(BUILD_DIR) M=$(CURDIR) KERNELRELEASE=$(RELEASE)

# A Rust driver that is built in owns the usual name.
NAME = rust_binder$(shell grep -qsx CONFIG_ANDROID_BINDER_IPC_RUST=y $(KDIR)/.config && echo _module)
MODULE_FILE = $(DESTDIR)/lib/modules/$(RELEASE)/updates/$(NAME).ko
MODPROBE_FILE = $(DESTDIR)/usr/lib/modprobe.d/rust-binder.conf
UDEV_FILE = $(DESTDIR)/usr/lib/udev/rules.d/60-rust-binder.rules
HEADER = linux/android/binder_timeout.h
HEADER_FILE = $(DESTDIR)$(PREFIX)/include/$(HEADER)
BINDERCTL_FILES = $(addprefix $(DESTDIR)$(PREFIX)/,bin/binderctl share/man/man1/binderctl*.1 \
	share/bash-completion/completions/binderctl share/fish/vendor_completions.d/binderctl.fish \
	share/zsh/site-functions/_binderctl)
DKMS_DIR = $(DESTDIR)/usr/src/rust-binder-$(file <VERSION)
DEPMOD = $(if $(DESTDIR),,depmod $(RELEASE))

# The guest's shell expands CMD; make must not.
override CMD := $(value CMD)
export CMD

LAB := run guest test lint matrix explore soak fuzz bench profile deb static

.PHONY: all modules binderctl metadata clean install install-module install-config install-header \
	install-binderctl install-dkms uninstall help check test-install $(LAB)

## For this machine's kernel, or the one in KDIR:
##   make                    Builds the module, and binderctl if it can
##   make modules            Builds only the module
##   make binderctl          Builds only binderctl
##   make metadata           Makes the Rust metadata that a kernel's headers lack, from KSRC
##   make install            Installs the module, its modprobe and udev rules, its header and binderctl
##   make uninstall          Removes them
##   make install-binderctl  Installs only binderctl
##   make clean              Removes what was built

# The module is of use without binderctl, which needs cargo and its crates.
all: modules
	@command -v cargo >/dev/null && $(MAKE) --no-print-directory binderctl || \
		echo "rust_binder: the module is built, but binderctl is not: see docs/install.md" >&2

modules:
	@packaging/check-kernel $(BUILD_DIR)
	+$(KBUILD) modules

binderctl:
	packaging/build-binderctl .binderctl

metadata:
	+@packaging/make-metadata $(KDIR) $(METADATA_DIR) $(KSRC)

clean:
	rm -rf .binderctl tools/binderctl/target
	+$(KBUILD) clean

# These build nothing: under sudo, rustc may be another one, and the module may have been signed since.
install: install-module
	$(MAKE) install-config install-header $(if $(wildcard .binderctl/bin/binderctl),install-binderctl)
	@test -e .binderctl/bin/binderctl || echo "rust_binder: binderctl is not built, and is left out" >&2

install-module:
	@test -e $(NAME).ko || { echo "rust_binder: the module is not built: run make first" >&2; exit 1; }
	install -Dm644 $(NAME).ko $(MODULE_FILE)
	$(DEPMOD)

install-config:
	install -Dm644 packaging/modprobe.conf $(MODPROBE_FILE)
	install -Dm644 packaging/udev.rules $(UDEV_FILE)

install-header:
	install -Dm644 include/uapi/$(HEADER) $(HEADER_FILE)

install-binderctl:
	@test -e .binderctl/bin/binderctl || { echo "rust_binder: run make binderctl first" >&2; exit 1; }
	install -D .binderctl/bin/binderctl $(DESTDIR)$(PREFIX)/bin/binderctl
	for file in $$(find .binderctl/share -type f -printf '%P\n'); do \
		install -Dm644 .binderctl/share/$$file $(DESTDIR)$(PREFIX)/share/$$file || exit; \
	done

# What a DKMS package holds.
install-dkms: install-config
	$(MAKE) install-header PREFIX=/usr
	packaging/copy-source $(DKMS_DIR)
	sed 's/#MODULE_VERSION#/$(file <VERSION)/' packaging/dkms.conf >$(DKMS_DIR)/dkms.conf

uninstall:
	rm -f $(MODULE_FILE) $(MODPROBE_FILE) $(UDEV_FILE) $(HEADER_FILE) $(BINDERCTL_FILES)
	$(DEPMOD)

##
## In the lab, as root; the module is loaded only in QEMU (docs/testing.md):
##   make run                Boots Debian's kernel, and runs Android's libbinder on the module
##   make guest              A shell in such a guest, or the command CMD
##   make check              The quick tests, which need no kernel
##   make test               Every suite, or those in SUITE
##   make lint               rustfmt, clippy, shellcheck and the project's own rules
##   make matrix             The conformance suite on each supported kernel
##   make test-install       The slow tests of installing
##   make explore            The driver's races, under a controlled scheduler (docs/exploring.md)
##   make soak               Busy processes that are killed and frozen (docs/reliability.md)
##   make fuzz               Random commands (docs/reliability.md)
##   make bench              The benchmarks (docs/performance.md)
##   make profile            Where a benchmark's instructions go (docs/performance.md)
##   make deb                Debian packages of the module and of binderctl
##   make static             binderctl as one file, for x86-64 and for arm64

$(LAB):
	@lab/enter lab/$@

check:
	@SUITE="format rules explore binderctl" lab/enter lab/test

test-install:
	@JOBS=1 lab/enter lab/test tests/install

help:
	@sed -n 's/^## \?//p' Makefile
