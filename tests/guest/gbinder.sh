# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=busybox
#
# HIDL values between two processes on Debian's libgbinder.
# shellcheck source=lab/demo/services.sh
. services.sh

background hidl serve
eventually hidl find
check "a string" hidl string
check "a vector of several pages" hidl vector
check "a vector of strings" hidl strings
check "a handle with two fds" hidl fds
check "a handle with no fds" hidl no-fds
count libgbinder
