"""Unpack the real files that come as tar archives."""

import tarfile


def unpack(archive, folder):
    """The path of the Measurement Set that an archive holds, once it is in `folder`."""
    # Debian 12's Python 3.11.2 has no filters, and later versions warn if none is chosen.
    options = {"filter": "data"} if hasattr(tarfile, "data_filter") else {}
    with tarfile.open(archive) as packed:
        packed.extractall(folder, **options)
        tables = [name for name in packed.getnames() if name.endswith("/table.dat")]
    return (folder / min(tables, key=len)).parent
