import os

import pytest

from eloftr_jax import InputError, InputWarning
from eloftr_jax.io.copies import check_room, local_file
from eloftr_jax.io.files import write_bytes
from eloftr_jax.io.locations import locate
from tests.buckets import ObjectStore


@pytest.fixture(autouse=True)
def _small_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("ELOFTR_CACHE_GB", "0.0000035")


def test_copies_stay_within_the_limit(bucket, tmp_path):
    for number in range(8):
        write_bytes(f"gs://bucket/{number}", bytes([number]) * 1000)
    for number in [*range(8), 0]:
        assert local_file(locate(f"gs://bucket/{number}")).read_bytes() == bytes([number]) * 1000
        assert sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) <= 3500


def test_the_room_is_checked_before_reading():
    with pytest.raises(InputError, match="raise ELOFTR_CACHE_GB"):
        check_room([2000] * 9, "set")
    with pytest.warns(InputWarning, match="again and again"):
        check_room([500] * 9, "set")


def test_a_file_of_the_same_size_is_fetched_again_though_its_client_names_no_mtime(bucket, monkeypatch):
    entry = ObjectStore._entry

    def as_s3(self, key):
        found = entry(self, key)
        found["LastModified"] = found.pop("mtime")
        return found

    monkeypatch.setattr(ObjectStore, "_entry", as_s3)
    for data in (b"old", b"new"):
        write_bytes("gs://bucket/weights", data)
        os.utime(next(bucket.iterdir()), (0, sum(data)))
        assert local_file(locate("gs://bucket/weights")).read_bytes() == data
