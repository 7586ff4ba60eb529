"""An object store for gs:// that needs no network: flat keys, whole uploads, and no renaming or appending."""

import contextlib
import io
import urllib.parse

import fsspec
from etils.epath import backend
from fsspec.registry import _registry


class ObjectStore(fsspec.AbstractFileSystem):
    protocol, cachable, folder = ("gs", "gcs"), False, None
    # Calls are counted, and the one with this number fails.
    calls, failing = 0, None

    def _count(self):
        ObjectStore.calls += 1
        if ObjectStore.calls == ObjectStore.failing:
            raise OSError("503 Service Unavailable")

    def _file(self, path):
        return self.folder / urllib.parse.quote(str(path).partition("://")[2] or path, safe="")

    def _entry(self, key):
        status = self._file(key).stat()
        return {"name": key, "type": "file", "size": status.st_size, "mtime": status.st_mtime}

    def ls(self, path, detail=True, **_):
        self._count()
        prefix, found = self._strip_protocol(path), {}
        for key in (urllib.parse.unquote(file.name) for file in self.folder.iterdir()):
            if key == prefix or key.startswith(f"{prefix}/"):
                name = "/".join(key.split("/")[: prefix.count("/") + 2])
                with contextlib.suppress(FileNotFoundError):
                    found[name] = self._entry(key) if name == key else {"name": name, "type": "directory", "size": 0}
        if not found and prefix != "bucket":
            raise FileNotFoundError(path)
        return list(found.values() if detail else found)

    def _open(self, path, mode="rb", **_):
        self._count()
        if mode == "rb":
            return self._file(path).open("rb")
        assert mode == "wb", "an object cannot be appended to"
        target = self._file(path)

        class Upload(io.BytesIO):
            def close(self):
                if not self.closed:
                    target.write_bytes(self.getvalue())
                super().close()

        return Upload()

    def _rm(self, path):
        self._count()
        self._file(path).unlink(missing_ok=True)

    def mv(self, *_, **__):
        raise AssertionError("an object store cannot rename")


@contextlib.contextmanager
def stand_in(folder):
    ObjectStore.folder, ObjectStore.failing = folder, None
    for name in ObjectStore.protocol:
        fsspec.register_implementation(name, ObjectStore, clobber=True)
    try:
        yield folder
    finally:
        for name in ObjectStore.protocol:
            _registry.pop(name)
        backend.fsspec_backend._get_filesystem.cache_clear()
