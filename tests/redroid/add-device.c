// SPDX-License-Identifier: GPL-2.0
//
// add-device CONTROL NAME: makes sure that a binderfs mount has the device.

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/android/binderfs.h>
#include <stdio.h>
#include <sys/ioctl.h>

int main(int argc, char **argv)
{
	struct binderfs_device device = {};
	int control;

	if (argc != 3)
		errx(2, "usage: add-device CONTROL NAME");
	control = open(argv[1], O_RDONLY | O_CLOEXEC);
	if (control < 0)
		err(1, "%s", argv[1]);
	snprintf(device.name, sizeof(device.name), "%s", argv[2]);
	if (ioctl(control, BINDER_CTL_ADD, &device) < 0 && errno != EEXIST)
		err(1, "%s", argv[2]);
	return 0;
}
