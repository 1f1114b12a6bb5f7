"""The processes that share one job. They exchange only small messages; the data goes through the file system."""

import contextlib
import datetime
import os
from collections.abc import Iterator
from typing import Any

import torch.distributed as dist

PATIENCE = datetime.timedelta(days=7)  # a rank with less to do waits for the others; a dead one is noticed at once


class Ranks:
    """A process group, or with ``group=None`` this process alone."""

    def __init__(self, group: Any = None) -> None:
        self._group = group
        self.rank, self.size = (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))

    def gather(self, value: Any = None) -> list[Any]:
        """Every rank's value, once all have got here."""
        values = [value] * self.size
        if self.size > 1:
            try:
                dist.all_gather_object(values, value, self._group)
            except RuntimeError as error:
                raise ConnectionError("another rank failed or died, so the job was abandoned") from error
        return values


def local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", 0))


@contextlib.contextmanager
def launched_group() -> Iterator[Any]:
    """The group of all ranks if torchrun started this process, otherwise None."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield None
        return
    dist.init_process_group("gloo", timeout=PATIENCE)
    try:
        yield dist.group.WORLD
    finally:
        dist.destroy_process_group()
