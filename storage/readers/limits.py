"""Limits on files. Those on a crystal's atoms and cell are in `matformer.crystal.checks`."""

from matformer.errors import CrystalError, Reason

MIB = 2**20
MAX_STRUCTURE_BYTES = 32 * MIB  # the text of one structure, line or JSON value
MAX_STRUCTURE_LINES = 500_000
MAX_JSON_CONTAINERS = 1_000_000  # lists and objects in one value; each takes 60 bytes of memory
MAX_OPERATIONS = 2048  # a space group has up to 192; a magnetic supercell has more
MAX_IMAGES = 4_000_000  # listed sites × symmetry operations
MAX_NESTING = 4  # archives and compression inside each other; `.tar.gz` counts as two
MAX_COLUMNS = 2000
MAX_WORKBOOK_BYTES = 512 * MIB  # unpacked; a workbook cannot be streamed
MAX_SHEET_CELLS = 20_000_000
# A file may unpack to the larger of these two. Structures pack by a factor of 3 to 30.
UNPACKED_FLOOR = 256 * MIB
UNPACKED_RATIO = 200


def too_large(what: str, advice: str) -> CrystalError:
    return CrystalError(Reason.TOO_LARGE, f"{what}, which is past the limit. {advice}")


def structure_too_large() -> CrystalError:
    return too_large(
        f"one structure takes over {MAX_STRUCTURE_BYTES // MIB} MiB"
        f" or {MAX_STRUCTURE_LINES:,} lines",
        "Check that this is a structure file.",
    )
