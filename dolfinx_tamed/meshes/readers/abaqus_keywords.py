"""Which keywords of an Abaqus deck are read, which are skipped, and which are refused."""

import re
from collections.abc import Iterator

from .abaqus_text import Deck, Section
from .raw import Fault

# The keywords that are read, and the options that each may have.
_READ = {
    "PART": "NAME",
    "ENDPART": "",
    "ASSEMBLY": "NAME",
    "ENDASSEMBLY": "",
    "INSTANCE": "NAME PART",
    "ENDINSTANCE": "",
    "SYSTEM": "",
    "NODE": "NSET SYSTEM INPUT",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED INPUT",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED INPUT",
    "SURFACE": "NAME TYPE INTERNAL TRIM FILLETRADIUS PROPERTY",
}
# These make or move nodes, elements or sets, even inside a step.
_MAKERS = re.compile(
    "NGEN|NFILL|NCOPY|NMAP|ELGEN|ELCOPY|IMPERFECTION|IMPORT|ADJUST|SYMMETRICMODEL|PARAMETERSHAPE"
    "|PERIODICMEDIA|PARTICLEGENERATOR"
)
# How the keywords start that leave the mesh alone. Those of steps need no list.
_HARMLESS = re.compile(
    """
    # the job, and output
      HEADING | PREPRINT | PARAMETER | RESTART | PHYSICALCONSTANTS | UNITSYSTEM | FILEFORMAT
    | TIMEPOINTS | FILTER | OUTPUT | MONITOR | PRINT | INTEGRATEDOUTPUT | EL(FILE|PRINT)
    | NODE(FILE|PRINT|OUTPUT) | ELEMENTOUTPUT | ENERGY | DOMAINDECOMPOSITION | END$
    # sections and the properties of elements
    | .*SECTION | ORIENTATION | DISTRIBUTION | NODALTHICKNESS | NORMAL$ | TRANSFORM$ | HOURGLASS
    | TRANSVERSESHEAR | REBAR | BEAM | CENTROID | SHEAR | MASS | NONSTRUCTURALMASS | ROTARYINERTIA
    | SPRING | DASHPOT | HEATCAP | CONNECTOR | GASKET | JOINT | FOUNDATION | UEL | USER
    | ELEMENTPROGRESSIVE | ADAPTIVEMESH | ENRICHMENT | DISCRETE | PIPE | ITS$ | MODELCHANGE
    | ELEMENTPROPERTIES | DRAGCHAIN | SURFACEFLAW
    # materials
    | MATERIAL | DENSITY | .*ELASTIC | .*PLASTIC | .*CONDUCTIVITY | SPECIFICHEAT | LATENTHEAT
    | EXPANSION | .*DIFFUSIVITY | SOLUBILITY | KAPPA | DEPVAR | HEATGENERATION | JOULEHEAT
    | DAMPING | DAMAGE | CREEP | VISCO | HYPERFOAM | LOWDENSITYFOAM | CRUSHABLEFOAM | MULLINS
    | HYSTERESIS | .*TESTDATA | .*HARDENING | .*RATEDEPENDENT | POTENTIAL | RATIOS | SWELLING
    | ANNEAL | CYCLIC | CYCLED | ORNL | DRUCKERPRAGER | MOHRCOULOMB | CAP | CLAY | SOFTROCK
    | CASTIRON | CONCRETE | BRITTLE | TENSION | TENSILEFAILURE | FAIL | POROUS | VOIDNUCLEATION
    | EOS | DETONATION | REACTIONRATE | GASSPECIFICHEAT | MOLECULARWEIGHT | .*PERMEABILITY
    | SORPTION | GEL$ | MOISTURE | PORE | DIELECTRIC | PIEZO | ELECTRIC | MAGNETIC | NONLINEARBH
    | PERMANENTMAGNET | ACOUSTIC | VOLUMETRICDRAG | TRS$ | FABRIC | UNIAXIAL | (UN)?LOADINGDATA
    | CHARACTERISTICLENGTH | PLYFABRIC | MEANFIELD | CONSTITUENT | CONCENTRATIONTENSOR | CURE
    | SEEBECK | FLUID | (PARAMETER|PROPERTY)TABLE | TABLECOLLECTION | EVENTSERIES | REGULARIZE
    | NO(COMPRESSION|TENSION) | CRUSH | EIGENSTRAIN | METALLURGICAL | ELEMENTSOLUTION | MATRIX
    # conditions and loads
    | AMPLITUDE | BOUNDARY | INITIAL | TEMPERATURE | FIELD | .*FILM | .*RADIAT | EMISSIVITY
    | [CD]S?(LOAD|FLUX) | CAVITYDEFINITION | IMPEDANCE | INCIDENTWAVE | PSD- | SPECTRUM | WAVE
    | AQUA | WIND | SUBMODEL | MAPSOLUTION | SYMMETRICRESULTS | CONSTRAINTCONTROLS
    | PRESSURE | MOTION | CONWEP | UNDEX | EXTERNALFIELD | DESIGN | SUBCYCLING
    # constraints and contact
    | EQUATION | MPC | TIE$ | .*COUPLING | KINEMATIC | DISTRIBUTING | RIGID | DISPLAYBODY
    | EMBEDDEDELEMENT | RELEASE | CONTACT | CLEARANCE | FRICTION | GAP | COHESIVE | FRACTURE
    | SURFACE(INTERACTION|BEHAVIOR|PROPERTY|SMOOTHING) | INTERFACE | SLIDELINE | FASTENER
    """,
    re.VERBOSE,
)
_FLATTEN = "Import the deck into Abaqus/CAE and write it again, which lists every node and element."


def mesh_sections(deck: Deck, notes: list[str]) -> Iterator[Section]:
    """The sections that describe the mesh, with their options in full and their data in place.

    Raises:
        Fault: A keyword or an option is not read, and is not known to leave the mesh alone.
    """
    in_step = False
    for section in deck.sections():
        title, keyword, options, _ = section
        if keyword in _READ:
            yield _complete(section, deck)
        elif _MAKERS.match(keyword):
            raise Fault(f"{title} makes or moves nodes or elements, and is not read. {_FLATTEN}")
        elif keyword in ("STEP", "ENDSTEP"):
            in_step = keyword == "STEP"
        elif keyword == "TIE" or (keyword == "CONTACTPAIR" and "TIED" in options):
            notes.append(
                f"{title} is not applied, so its surfaces stay walls. To join the parts, merge "
                "their meshes."
            )
        elif not (in_step or _HARMLESS.match(keyword)):
            raise Fault(
                f"the keyword {title} is unknown. If it does not change nodes, elements or sets, "
                "delete it from a copy of the deck."
            )


def not_read(section: Section, detail: str) -> Fault:
    """The fault of a keyword that is read, but not in this form."""
    return Fault(f"{section.title} with {detail} is not read. {_FLATTEN}")


def _complete(section: Section, deck: Deck) -> Section:
    options = {}
    for key, value in section.options.items():
        # An option may be cut short, as in GEN.
        full = [name for name in _READ[section.keyword].split() if name.startswith(key)]
        if len(full) != 1:
            raise not_read(section, f"the option {key}")
        options[full[0]] = value
    data = section.data
    if "INPUT" in options:
        data = f"{deck.load(options['INPUT'])}\n{data}"
    if found := re.search(r"<\w+>", " ".join([*options.values(), data])):
        raise not_read(section, f"{found[0]}, a value from *Parameter,")
    return section._replace(options=options, data=data)
