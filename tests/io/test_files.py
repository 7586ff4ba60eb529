import errno
import os

import pytest

from eloftr_jax import InputError
from eloftr_jax.io.files import atomic


@pytest.mark.parametrize(
    ("failure", "seen"),
    [(OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_else(tmp_path, failure, seen):
    (tmp_path / "m.npz").write_text("old")

    def write():
        with atomic(tmp_path / "m.npz") as scratch:
            scratch.write_text("half")
            raise failure

    with pytest.raises(seen, match=r"m\.npz: cannot write: no space" if seen is InputError else None):
        write()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("m.npz", "old")]
