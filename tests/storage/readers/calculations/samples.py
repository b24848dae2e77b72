"""Caesium chloride in each code's files. The outputs start from a cell of 5 Å and end at 4.2."""

BOHR = 0.529177210903


def cube(length, row="{} {} {}"):
    rows = ([length * (i == j) for j in range(3)] for i in range(3))
    return "".join(row.format(*(f"{x:.11f}" for x in each)) + "\n" for each in rows)


def steps(step):
    return "".join(step(length) for length in (5.0, 4.2))


VASPRUN = (
    '<?xml version="1.0"?>\n<modeling>\n<atominfo>\n<array name="atoms">\n<set>\n'
    "<rc><c>Cs</c><c>1</c></rc>\n<rc><c>Cl</c><c>2</c></rc>\n</set>\n</array>\n</atominfo>\n"
    + steps(
        lambda a: (
            f'<structure>\n<crystal>\n<varray name="basis">\n{cube(a, "<v>{} {} {}</v>")}'
            '</varray>\n</crystal>\n<varray name="positions">\n<v>0 0 0</v>\n<v>.5 .5 .5</v>\n'
            "</varray>\n</structure>\n"
        )
    )
    + "</modeling>\n"
)
OUTCAR = (
    " vasp.6.4.2\n"
    + " POTCAR: PAW_PBE Cs_sv 08Apr2002\n POTCAR: PAW_PBE Cl 06Sep2000\n" * 2
    + " ions per type = 1 1\n"
    + steps(
        lambda a: (
            f" direct lattice vectors\n{cube(a)} POSITION TOTAL-FORCE (eV/Angst)\n -----\n"
            f" 0 0 0 0 0 0\n {a / 2} {a / 2} {a / 2} 0 0 0\n"
        )
    )
    + " General timing and accounting\n"
)
PW_IN = """&control
  outdir = "./out/"
/
&system
  ibrav = 1, A = 4.2, nat = 2, ntyp = 2
/
ATOMIC_SPECIES
Cs1 132.9 Cs.upf
Cl 35.45 Cl.upf
ATOMIC_POSITIONS {crystal}
Cs1 0 0 0 0 0 0
Cl 1/2 0.5d0 0.5 ! the centre
K_POINTS gamma
"""
PW_OUT = (
    f"  Program PWSCF v.7.2 starts\n  number of atoms/cell = 2\n  celldm(1)= {5 / BOHR}\n"
    f"  crystal axes: (cart. coord. in units of alat)\n{cube(1, '  a(1) = ( {} {} {} )')}"
    "  site n. atom positions (alat units)\n  1 Cs tau( 1) = ( 0.0 0.0 0.0 )\n"
    "  2 Cl tau( 2) = ( 0.5 0.5 0.5 )\n"
    f"CELL_PARAMETERS (alat= {5 / BOHR})\n{cube(0.84)}\n"
    "ATOMIC_POSITIONS (crystal)\nCs 0 0 0\nCl 0.5 0.5 0.5\n  JOB DONE.\n"
)
CELL = f"""%block lattice_abc
bohr
{4.2 / BOHR} {4.2 / BOHR} {4.2 / BOHR}
90 90 90
%endblock lattice_abc
%BLOCK POSITIONS_FRAC
Cs:1 0 0 0 SPIN=1
Cl 1/2 0.5 0.5 ! the centre
%ENDBLOCK POSITIONS_FRAC
"""
CASTEP = (
    " |  CCC   AA    SSS  TTTTT |\n Total number of ions in cell = 2\n"
    + steps(
        lambda a: (
            f" Real Lattice(A)\n{cube(a)} x Element Atom Fractional coordinates of atoms x\n"
            " x Number u v w x\n x-----x\n x Cs 1 0 0 0 x\n x Cl 1 0.5 0.5 0.5 x\n xxxxxxxx\n"
        )
    )
    + "Total time = 1 s\n"
)
GEOM = " BEGIN header\n END header\n\n" + steps(
    lambda a: (
        f"{cube(a / BOHR, ' {} {} {} <-- h')} Cs 1 0 0 0 <-- R\n"
        f" Cl 1 {f'{a / 2 / BOHR} ' * 3}<-- R\n Cs 1 0 0 0 <-- F\n Cl 1 0 0 0 <-- F\n\n"
    )
)
AIMS_IN = f"{cube(4.2, 'lattice_vector {} {} {}')}atom 0 0 0 Cs\natom_frac 0.5 0.5 0.5 Cl\n"
AIMS_OUT = (
    f"  Invoking FHI-aims ...\n  Input geometry:\n  | Unit cell:\n{cube(5, '  | {} {} {}')}"
    "  |  1: Species Cs 0 0 0\n  |  2: Species Cl 2.5 2.5 2.5\n\n"
    f"  Updated atomic structure:\n{AIMS_IN}----------\n  Have a nice day.\n"
)
XSF = "ANIMSTEPS 2\nCRYSTAL\n" + steps(
    lambda a: f"PRIMVEC 1\n{cube(a)}PRIMCOORD 1\n2 1\nCs 0 0 0\n17 {a / 2} {a / 2} {a / 2}\n"
)
LAMMPS = """A title

2 atoms
2 atom types
0 4.2 xlo xhi
0 4.2 ylo yhi
0 4.2 zlo zhi

Masses

1 132.905
2 35.453

Atoms

1 1 1.0 0 0 0
2 2 -1.0 2.1 2.1 2.1
"""
CALCULATIONS = {
    "vasprun.xml": VASPRUN,
    "OUTCAR": OUTCAR,
    "a.scf.in": PW_IN,
    "a.relax.out": PW_OUT,
    "a.cell": CELL,
    "a.castep": CASTEP,
    "a.geom": GEOM,
    "geometry.in": AIMS_IN,
    "aims.out": AIMS_OUT,
    "a.xsf": XSF,
    "a.data": LAMMPS,
}
