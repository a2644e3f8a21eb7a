# SPDX-License-Identifier: GPL-2.0
#
# Packages the checkout that rpmbuild is run in, with --build-in-place.

Name:           rust-binder-dkms
Version:        %(cat VERSION)
Release:        1%{?dist}
Summary:        Android's binder IPC driver, in Rust (DKMS)
License:        GPL-2.0-only
BuildArch:      noarch
BuildRequires:  make
Requires:       bindgen-cli dkms kernel-devel make rust rustfmt
Requires(post): dkms
Requires(preun): dkms

%description
Provides /dev/binder and binderfs for Waydroid, redroid and other Android
userspace, on Linux 6.18 or newer with CONFIG_RUST.

%install
make install-dkms DESTDIR=%{buildroot}

%post
dkms add -m rust-binder -v %{version} --rpm_safe_upgrade || :
# The running kernel may be too old for the module, or lack its headers. DKMS says so.
dkms install -m rust-binder -v %{version} || :

%preun
dkms remove -m rust-binder -v %{version} --all --rpm_safe_upgrade || :

%files
/usr/include/linux/android/binder_timeout.h
/usr/lib/modprobe.d/rust-binder.conf
/usr/lib/udev/rules.d/60-rust-binder.rules
/usr/src/rust-binder-%{version}
