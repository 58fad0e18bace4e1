"""Small Measurement Sets and UVFITS files, written directly with python-casacore and astropy."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits
from casacore import tables

START = 58000 * 86400.0
CENTRE = (1.0, -0.5)
NAMES = ("A", "B", "C", "D")
FREQUENCY = 1e9 + 1e7 * np.arange(6)
CODES = {"I": 1, "Q": 2, "RR": 5, "RL": 6, "LR": 7, "LL": 8, "XX": 9, "XY": 10, "YX": 11, "YY": 12}
LIGHT = 299792458.0


@dataclass
class Block:
    """Rows of one window and field. `vis`, `weight` and `flag` are Stokes I, (row, channel)."""

    time: np.ndarray
    first: np.ndarray
    second: np.ndarray
    uvw: np.ndarray
    vis: np.ndarray
    weight: np.ndarray
    flag: np.ndarray
    frequency: np.ndarray
    correlations: tuple = ("XX", "YY")
    field: int = 0

    def rows(self, which):
        names = ("time", "first", "second", "uvw", "vis", "weight", "flag")
        return replace(self, **{name: getattr(self, name)[which] for name in names})

    def channels(self, which):
        arrays = {name: getattr(self, name)[:, which] for name in ("vis", "weight", "flag")}
        return replace(self, frequency=self.frequency[which], **arrays)

    def swapped(self, every=2):
        turn = np.arange(len(self.time)) % every == 0
        return replace(
            self,
            first=np.where(turn, self.second, self.first),
            second=np.where(turn, self.first, self.second),
            uvw=np.where(turn[:, None], -self.uvw, self.uvw),
            vis=np.where(turn[:, None], self.vis.conj(), self.vis),
        )

    def cells(self):
        """Data, weight and flag for each correlation; the cross-hands hold other numbers."""
        hand = np.array([name in ("I", "XX", "YY", "RR", "LL") for name in self.correlations])
        data = np.where(hand, self.vis[..., None], 50 - 7j)
        weight = np.where(hand, self.weight[..., None] / max(hand.sum(), 1), 3.0)
        return data, weight, np.repeat(self.flag[..., None], len(hand), axis=-1)


def clean_block(seed=0):
    """Five times, six baselines and six channels, in the order of an `Observation`."""
    rng = np.random.default_rng(seed)
    first, second = np.tile(np.triu_indices(4, 1), 5)
    vis = rng.normal(size=(30, 6)) + 1j * rng.normal(size=(30, 6))
    time = START + np.repeat(10.0 * np.arange(5), 6)
    uvw, weight = 300 * rng.normal(size=(30, 3)), rng.uniform(1, 2, (30, 6))
    flag = rng.random((30, 6)) < 0.2
    flag[7] = True
    return Block(time, first, second, uvw, vis, weight, flag, FREQUENCY)


def assert_holds(observation, block, scale=1.0, names=NAMES):
    """`observation` is `block`, which must be complete and in order."""
    layout = observation.layout
    times = np.unique(block.time)
    shape = (len(times), len(block.time) // len(times), -1)
    np.testing.assert_allclose(layout.time, times, rtol=0, atol=1e-3)
    np.testing.assert_allclose(layout.frequency, block.frequency, rtol=1e-12)
    np.testing.assert_allclose(layout.phase_centre, CENTRE, rtol=1e-12)
    for read, written in ((layout.antenna1, block.first), (layout.antenna2, block.second)):
        assert [layout.antenna_names[i] for i in read] == [names[i] for i in written[: shape[1]]]
    assert len(set(layout.scan)) == 1
    np.testing.assert_allclose(observation.uvw, block.uvw.reshape(shape), rtol=1e-6)
    np.testing.assert_allclose(observation.vis, np.where(block.flag, 0, block.vis).reshape(shape), rtol=1e-6)
    np.testing.assert_allclose(observation.weight, (scale * block.weight * ~block.flag).reshape(shape), rtol=1e-6)


def edit(path):
    return tables.table(str(path), readonly=False, ack=False)


def column(path, name):
    """Every cell of a column, since their shapes may differ."""
    with tables.table(str(path), ack=False) as table:
        return [table.getcell(name, row) for row in range(table.nrows())]


def contents(path):
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return {file: file.read_bytes() for file in files if file.is_file()}


def _fill(path, rows):
    with edit(path) as table:
        table.addrows(len(rows))
        for number, row in enumerate(rows):
            for name, value in row.items():
                table.putcell(name, number, value)


def make_ms(path, blocks, names=NAMES, fields=(("target", CENTRE),), shuffle=False, spectrum=lambda row: True):
    """Each block gets a DATA_DESCRIPTION row; the windows are numbered in the opposite order."""
    columns = [tables.makearrcoldesc("DATA", 0j, ndim=2, valuetype="complex")]
    if spectrum:
        columns.append(tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"))
    tables.default_ms(str(path), tables.maketabdesc(columns)).close()
    rows = []
    for setup, block in enumerate(blocks):
        data, weight, flag = block.cells()
        for row in range(len(block.time)):
            has_spectrum = spectrum and spectrum(len(rows))
            rows.append(
                {"TIME": block.time[row], "INTERVAL": 10.0, "UVW": block.uvw[row], "DATA": data[row]}
                | {"ANTENNA1": int(block.first[row]), "ANTENNA2": int(block.second[row])}
                | {"DATA_DESC_ID": setup, "FIELD_ID": block.field, "SCAN_NUMBER": 1}
                | {"FLAG_ROW": bool(flag[row].all()), "FLAG": flag[row] & ~flag[row].all()}
                | {"WEIGHT": weight[row, 0] * (99 if has_spectrum else 1)}
                | ({"WEIGHT_SPECTRUM": weight[row]} if has_spectrum else {})
            )
    if shuffle:
        np.random.default_rng(1).shuffle(rows)
    _fill(path, rows)
    _fill(path / "ANTENNA", [{"NAME": name, "POSITION": np.full(3, 1e6 + i)} for i, name in enumerate(names)])
    _fill(path / "FIELD", [{"NAME": name, "PHASE_DIR": np.array([centre])} for name, centre in fields])
    _fill(path / "SPECTRAL_WINDOW", [{"CHAN_FREQ": block.frequency.copy()} for block in blocks[::-1]])
    _fill(path / "POLARIZATION", [{"CORR_TYPE": np.array([CODES[c] for c in b.correlations])} for b in blocks])
    setups = [{"SPECTRAL_WINDOW_ID": len(blocks) - 1 - i, "POLARIZATION_ID": i} for i in range(len(blocks))]
    _fill(path / "DATA_DESCRIPTION", setups)
    return path


def make_uvfits(path, ifs, stations=(1, 2, 3, 4), coding="small", sources=None, transposed=False, **cards):
    """`ifs` are blocks with the same rows, and the correlations RR LL RL LR. `sources` numbers each row's."""
    block = ifs[0]
    cells = [replace(part, correlations=("RR", "LL", "RL", "LR")).cells() for part in ifs]
    data, weight, flag = (np.stack(arrays, axis=1) for arrays in zip(*cells, strict=True))
    array = np.stack([data.real, data.imag, np.where(flag, -weight, weight)], axis=-1)
    widths = [part.frequency[1] - part.frequency[0] for part in ifs]
    axes = [("COMPLEX", 1, 1), ("STOKES", -1, -1), ("FREQ", block.frequency[1], widths[0]), ("IF", 1, 1)]
    if transposed:
        array, axes[2:] = array.swapaxes(1, 2), axes[:1:-1]
    axes += [("RA", np.degrees(CENTRE[0]), 1), ("DEC", np.degrees(CENTRE[1]), 1)]
    first, second = np.array(stations)[block.first], np.array(stations)[block.second]
    parameters = [(f"{name}---SIN", block.uvw[:, i] / LIGHT) for i, name in enumerate(("UU", "VV", "WW"))]
    parameters += [("DATE", np.full(len(first), 2458000.5)), ("DATE", (block.time - START) / 86400)]
    parameters += {
        "small": [("BASELINE", 256 * first + second)],
        "large": [("BASELINE", 2048 * first + second + 65536)],
        "separate": [("ANTENNA1", first), ("ANTENNA2", second)],
    }[coding]
    if sources is not None:
        parameters.append(("SOURCE", sources))
    labels, values = zip(*parameters, strict=True)
    groups = fits.GroupData(array[:, None, None], parnames=list(labels), pardata=list(values), bitpix=-32)
    hdu = fits.GroupsHDU(groups)
    for number, (name, value, step) in enumerate(axes, start=2):
        hdu.header.update({f"CTYPE{number}": name, f"CRVAL{number}": value, f"CDELT{number}": step})
        hdu.header[f"CRPIX{number}"] = 2 if name == "FREQ" else 1
    hdu.header.update({"OBJECT": "target", "EPOCH": 2000.0} | cards)
    offsets = [part.frequency[1] - block.frequency[1] for part in ifs]
    extensions = {
        "AIPS AN": [("ANNAME", "8A", NAMES), ("STABXYZ", "3D", np.ones((4, 3))), ("NOSTA", "J", stations)],
        "AIPS FQ": [
            ("FRQSEL", "J", [1]),
            ("IF FREQ", f"{len(ifs)}D", [offsets]),
            ("CH WIDTH", f"{len(ifs)}E", [widths]),
        ],
    }
    if sources is not None:
        ra, dec = np.degrees(CENTRE)
        extensions["AIPS SU"] = [
            ("ID. NO.", "J", [2, 5]),
            ("SOURCE", "16A", ["other", "target"]),
            ("RAEPO", "D", [0, ra]),
            ("DECEPO", "D", [0, dec]),
            ("FREQOFF", f"{len(ifs)}D", [[1e5] * len(ifs), [0] * len(ifs)]),
        ]
    hdus = [
        fits.BinTableHDU.from_columns([fits.Column(n, f, array=np.array(a)) for n, f, a in columns], name=name)
        for name, columns in extensions.items()
    ]
    fits.HDUList([hdu, *hdus]).writeto(path)
    return path


def table_of(name, columns, version=1, **cards):
    """An AIPS table, from {column: (format, values)}."""
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(label, form, array=np.array(values)) for label, (form, values) in columns.items()], name=name
    )
    hdu.header.update(EXTVER=version, **cards)
    return hdu


def with_tables(path, *hdus):
    """Add tables to a UVFITS file, in place of those of the same name and version."""
    content = path.read_bytes()
    with fits.open(path) as stored:
        names = {(hdu.name, hdu.ver) for hdu in hdus}
        kept = [hdu.fileinfo() for hdu in stored if (hdu.name, hdu.ver) not in names]
    path.write_bytes(b"".join(content[part["hdrLoc"] : part["datLoc"] + part["datSpan"]] for part in kept))
    for hdu in hdus:
        fits.append(path, hdu.data, hdu.header, verify=False)
    return path
