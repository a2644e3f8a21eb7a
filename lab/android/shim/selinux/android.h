// SPDX-License-Identifier: GPL-2.0
// servicemanager's non-Android build allows everything; it only needs freecon(nullptr).
#pragma once
static inline void freecon(char*) {}
