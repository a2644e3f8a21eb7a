// SPDX-License-Identifier: GPL-2.0
// Empty: IPCThreadState.cpp includes it and uses nothing from it.
