# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The first line of every script that runs inside the build root.
set -euo pipefail
shopt -s inherit_errexit

# shellcheck source=lab/common.sh
. /src/lab/common.sh
# shellcheck source=lab/packages.sh
. /src/lab/packages.sh
# shellcheck source=lab/kernel.sh
. /src/lab/kernel.sh
# shellcheck source=lab/build.sh
. /src/lab/build.sh
# shellcheck source=lab/tools.sh
. /src/lab/tools.sh
# shellcheck source=lab/packaging.sh
. /src/lab/packaging.sh
# shellcheck source=lab/accelerator.sh
. /src/lab/accelerator.sh
# shellcheck source=lab/qemu.sh
. /src/lab/qemu.sh
# shellcheck source=lab/android.sh
. /src/lab/android.sh
# shellcheck source=lab/suite.sh
. /src/lab/suite.sh

follow_debian
