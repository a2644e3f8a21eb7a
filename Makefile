# SPDX-License-Identifier: GPL-2.0

KDIR ?= /lib/modules/$(shell uname -r)/build

# The guest's shell expands CMD; make must not.
override CMD := $(value CMD)
export CMD

.PHONY: modules clean guest run test lint bench soak matrix deb install

modules clean:
	$(MAKE) -C $(KDIR) M=$(CURDIR) $@

guest run test:
	@lab/enter lab/$@
