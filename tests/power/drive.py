"""A drive whose power can be cut: a file system in an image file, on a loop device.

The cut is the kernel's shutdown call, told to write nothing more, not even the journal. btrfs
lacks that call, so its image lies on a second drive, and that one is cut. The outer drive's page
cache then stands for a disk's own cache, and loses what was written but never flushed.
"""

import fcntl
import os
import sys
from pathlib import Path

from support.harness import MIB, need, need_program, need_root, run, wait_until

from blobio.unix.disk import FOLDER, Descriptor

FILE_SYSTEMS = {  # and how to make each quickly
    "ext4": ("-q", "-O", "has_journal", "-E", "nodiscard"),
    "xfs": ("-q", "-K"),
    "btrfs": ("-q", "-K"),
}
_SHUT_DOWN = 0x8004587D  # EXT4_IOC_SHUTDOWN, which is also XFS_IOC_GOINGDOWN
_WITHOUT_FLUSHING = (2).to_bytes(4, sys.byteorder)


class Drive:
    """Mounted at `path`, within `folder`, for the length of a `with`."""

    def __init__(self, kind, folder, size=1024 * MIB):
        need_root()
        self._kind, self._size = kind, size
        self._outer = Drive("xfs", folder / "outer", 2 * size) if kind == "btrfs" else None
        self._image = (self._outer.path if self._outer else folder) / "image"
        self._is_mounted = False
        self.path = folder / "mounted"

    def __enter__(self):
        mkfs = need_program(f"mkfs.{self._kind}")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self._outer:
            self._outer.__enter__()
        try:
            with self._image.open("xb") as image:
                image.truncate(self._size)
            run(mkfs, *FILE_SYSTEMS[self._kind], self._image)
            if self._outer:
                run("sync", "--file-system", self._image)
            self._mount()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        try:
            self._unmount()
        finally:
            if self._outer:
                self._outer.__exit__()
        self._image.unlink(missing_ok=True)

    def cut(self):
        if self._outer:
            self._outer.cut()
            return
        with Descriptor(os.open(self.path, FOLDER)) as top:
            device = os.fstat(top.fd).st_dev
            # On any other file system, this call would stop the machine's own disk.
            loop = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file")
            assert loop.exists() and self._image.samefile(loop.read_text().removesuffix("\n"))
            fcntl.ioctl(top.fd, _SHUT_DOWN, _WITHOUT_FLUSHING)

    def restore_power(self):
        """Whatever used the drive must have ended."""
        self._unmount()
        if self._outer:
            self._outer.restore_power()
        self._mount()

    def _mount(self):
        self.path.mkdir()
        done = run("mount", "-t", self._kind, "-o", "loop", self._image, self.path, status=None)
        need(done.returncode == 0, f"to mount {self._kind}: {done.stderr.decode().strip()}")
        self._is_mounted = True

    def _unmount(self):
        if self._is_mounted:
            wait_until(lambda: not run("umount", self.path, status=None).returncode, "the unmount")
            self._is_mounted = False
            # A mount namespace that was made meanwhile has a copy of the mount; this ends that too.
            self.path.rmdir()
            wait_until(lambda: not self._is_attached(), "the loop device to be let go")

    def _is_attached(self):
        listing = run(need_program("losetup"), "--list", "--output", "BACK-FILE").stdout
        return bytes(self._image) in listing
