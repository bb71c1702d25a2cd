"""Files that people try and qneig does not read, each with what to do instead."""

import re
import struct
from pathlib import Path

_OP2 = (
    "is a Nastran OP2 file, which qneig does not read. Export the matrices as DMIG entries with "
    "PARAM,EXTOUT,DMIGPCH, or as an OUTPUT4 (.op4) file"
)
_ANSYS = (
    "is an Ansys binary file, such as .full or .sub, which qneig does not read. Export each matrix as Harwell-Boeing "
    "text with HBMAT in /AUX2, or as Matrix Market with *SMAT and *EXPORT,,MMF"
)
_ABAQUS_EXPORT = (
    "which qneig does not read. Export the assembled matrices in a step with *MATRIX GENERATE, STIFFNESS, MASS and "
    "*MATRIX OUTPUT, STIFFNESS, MASS, FORMAT=MATRIX INPUT"
)

_BY_FIRST_BYTES = {
    b"\x28\xb5\x2f\xfd": "is compressed with Zstandard; unpack it first",
    b"7z\xbc\xaf": "is a 7-Zip archive; unpack it first",
    b"\xd0\xcf\x11\xe0": "is an Office document; save the sheet as CSV",
    b"version https://git-lfs": "is a Git LFS pointer in place of the data; run `git lfs pull`",
    b"MATLAB ": "is a MAT-file whose header is damaged or truncated",
    **dict.fromkeys([b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"], "is a Python pickle, which is never loaded"),
    # An OP2 file starts with a record of one word, which counts the words of a name (2) or of a date (3).
    **{
        struct.pack(f"{order}i{word}i", size, count, size): _OP2
        for order in "<>"
        for word, size in [("i", 4), ("q", 8)]
        for count in (2, 3)
    },
}
# Every Ansys binary file starts with a record of 100 integers. Its length and a word of flags stand before it, and its
# length again after it.
_ANSYS_HEADER = re.compile(rb"(d\0\0\0|\0\0\0d).{404}\1", re.S)
_BY_TEXT = {
    r"(?i)\A\s*<(?:!doctype )?html": "is a web page, not a matrix; download it again from the link to the raw file",
    r"(?im)^\*USER ELEMENT *,|^\*MATRIX *, *TYPE *=": (
        f"is an Abaqus substructure or element matrix (*USER ELEMENT), {_ABAQUS_EXPORT}"
    ),
    # The keyword, with the letters for what else the vertices have, and the counts of vertices, faces and edges.
    r"\A(?:[ \t]*(?:#.*)?\n)*[ \t]*(?:ST)?C?N?4?n?OFF(?:\s|#.*\n)*\d+\s+\d+\s+\d": (
        "is an OFF mesh, not a matrix. Assemble its Laplacian and its mass matrix, and save those"
    ),
    # A title, the lattice vectors in a _tb.dat file, the counts of orbitals and of cells, the cells' degeneracies,
    # and the first cell with its entry (1, 1).
    r"\A.*\n(?:(?: *-?\d*\.\S+ +\S+ +\S+ *\n){3})?(?: *\d+ *\n){2} *(?:-?\d+\s+){4,}1 +1 +-?\d*\.\S+ +-?\d*\.": (
        "is a Wannier90 table of hoppings H(R) between cells, not one matrix. Sum them into H(k), or into the "
        "Hamiltonian of a supercell, and save that"
    ),
}
_BY_SUFFIX = {
    ".op2": _OP2,
    **dict.fromkeys([".full", ".sub", ".emat"], _ANSYS),
    **dict.fromkeys([".sim", ".sup", ".odb"], f"is an Abaqus substructure or database, {_ABAQUS_EXPORT}"),
}


def refuse_known(head: bytes) -> None:
    """Raise if the first bytes are those of a format that is not read."""
    for start, remark in _BY_FIRST_BYTES.items():
        if head.startswith(start) and (start != b"MATLAB " or b"MAT-file" in head[:32]):
            raise ValueError(f"the file {remark}")
    if _ANSYS_HEADER.match(head):
        raise ValueError(f"the file {_ANSYS}")


def refuse_known_text(head: str, path: Path | None) -> None:
    """Raise if the first characters are not text, or are a kind of text that is not read."""
    if "\0" in head:
        if path and (remark := _BY_SUFFIX.get(path.suffix.lower())):
            raise ValueError(f"by its name the file {remark}")
        raise ValueError("the file is binary, and in no format that qneig reads")
    for pattern, remark in _BY_TEXT.items():
        if re.search(pattern, head):
            raise ValueError(f"the file {remark}")
