"""Small files in the formats of operators, written for these tests."""

import warnings
import zipfile

import openpyxl

from pp_congestion import CongestionWarning, read_grid


def node(code, kind=0, kv="", load=("0", "0"), gen=("0", "0"), limits=(), name=""):
    return f"{code:8} {name:12} 0 {kind} {kv:>6} " + " ".join(f"{value:>7}" for value in (*load, *gen, *limits))


def line(ends, status=0, r="1.0", x="10.0", b="100.0", amperes="2000"):
    return f"{ends:19} {status} {r:>6} {x:>6} {b:>8} {amperes:>6}"


def trafo(ends, kv=("380.0", "380.0"), x="15.0", amperes="1000", mva="700.0"):
    return f"{ends:19} 0 {kv[0]:>5} {kv[1]:>5} {mva:>5} {'0.2':>6} {x:>6} {'0.0':>8} {'0.0':>6} {amperes:>6}"


def regulation(ends, ratio=("", "", ""), angle=("", "", "", ""), kind=""):
    return "{:19} {:>5} {:>2} {:>3} {:5} {:>5} {:>5} {:>2} {:>3} {:5} {}".format(ends, *ratio, "", *angle, "", kind)


def ucte(*, nodes=(), lines=(), trafos=(), taps=()):
    """A slack in Germany feeds 300 MW in France over one line, and whatever is added."""
    return "\n".join(
        [
            *("##C 2007.05.01", "##N", "##ZDE"),
            node("DAAAAA11", 3, "400.00", gen=("-300.0", "0"), limits=("0", "-900.0", "900.0", "-900.0"), name="Süd"),
            *("##ZFR", node("FBBBBB11", load=("300.0", "20.0")), *nodes),
            *("##L", line("DAAAAA11 FBBBBB11 1"), *lines, "##T", *trafos, "##R", *taps, ""),
        ]
    )


_NAMESPACES = {
    "2.4.15": ("http://iec.ch/TC57/2013/CIM-schema-cim16#", "http://entsoe.eu/CIM/SchemaExtension/3/1#"),
    "3.0": ("http://iec.ch/TC57/CIM100#", "http://iec.ch/TC57/CIM100-European#"),
}
_PROFILES = {
    "EQ": "EquipmentCore/3/1",
    "SSH": "SteadyStateHypothesis/1/1",
    "TP": "Topology/4/1",
    "SV": "StateVariables/4/1",
    "EQ_BD": "EquipmentBoundary/3/1",
    "TP_BD": "TopologyBoundary/3/1",
}


class Cgmes:
    """A gen at A, a load of 300 MW at B, a line of 10 ohm between them, and 50 MW exported at the boundary node X."""

    def __init__(self, version="2.4.15"):
        self.version = version
        self.objects = {profile: [] for profile in _PROFILES}
        self.add("EQ_BD", "BaseVoltage", "kv", nominalVoltage=400)
        self.add("EQ", "GeographicalRegion", "land")
        self.add("EQ", "SubGeographicalRegion", "county", Region="#land")
        self.add("EQ", "Substation", "site", Region="#county")
        self.add("EQ_BD", "Line", "border")
        field = "kind" if version == "3.0" else "limitType"
        for kind in ("patl", "tatl"):
            self.add("EQ", "OperationalLimitType", kind, **{field: f"{_NAMESPACES[version][1]}LimitKind.{kind}"})
        for bus in "AB":
            self.add("EQ", "VoltageLevel", f"level{bus}", Substation="#site", BaseVoltage="#kv")
            self.add("TP", "TopologicalNode", bus, BaseVoltage="#kv", ConnectivityNodeContainer=f"#level{bus}")
        self.add(
            "TP" if version == "3.0" else "TP_BD",
            "TopologicalNode",
            "X",
            BaseVoltage="#kv",
            ConnectivityNodeContainer="#border",
        )
        self.add("EQ", "GeneratingUnit", "plant", minOperatingP=0, maxOperatingP=900, nominalP=900)
        mode = f"{_NAMESPACES[version][0]}RegulatingControlModeKind.voltage"
        self.add("EQ", "RegulatingControl", "avr", mode=mode, Terminal="#G1")
        self.add("SSH", "RegulatingControl", "#avr", enabled="true", targetValue=400, discrete="false")
        self.equipment(
            "SynchronousMachine", "G", "A", GeneratingUnit="#plant", RegulatingControl="#avr", minQ=-900, maxQ=900
        )
        self.add("SSH", "SynchronousMachine", "#G", p=-350, q=0, referencePriority=1, controlEnabled="true")
        self.equipment("EnergyConsumer", "town", "B")
        self.add("SSH", "EnergyConsumer", "#town", p=300, q=0)
        self.equipment("EquivalentInjection", "export", "X", BaseVoltage="#kv")
        self.add("SSH", "EquivalentInjection", "#export", p=50, q=0, regulationStatus="false")
        self.line("AB", "AB", 10)
        self.line("BX", "BX", 5)
        self.limit("AB1", 1000)

    def add(self, profile, kind, key, /, **values):
        start = f'rdf:about="#_{key[1:]}"' if key[0] == "#" else f'rdf:ID="_{key}"'
        cells = [] if key[0] == "#" else [f"<cim:IdentifiedObject.name>{key}</cim:IdentifiedObject.name>"]
        for name, value in values.items():
            tag, value = f"cim:{kind}.{name}", str(value).replace("#", "#_") if str(value)[0] == "#" else str(value)
            cells.append(f'<{tag} rdf:resource="{value}"/>' if "#" in value else f"<{tag}>{value}</{tag}>")
        self.objects[profile].append(f"<cim:{kind} {start}>{''.join(cells)}</cim:{kind}>")

    def equipment(self, kind, key, buses, **values):
        self.add("EQ", kind, key, **values)
        for end, bus in enumerate(buses, 1):
            self.add("EQ", "Terminal", f"{key}{end}", ConductingEquipment=f"#{key}", sequenceNumber=end)
            self.add("SSH", "Terminal", f"#{key}{end}", connected="true")
            self.add("TP", "Terminal", f"#{key}{end}", TopologicalNode=f"#{bus}")

    def line(self, key, buses, x_ohm):
        self.equipment("ACLineSegment", key, buses, r=0, x=x_ohm, bch=0, gch=0, length=1, BaseVoltage="#kv")

    def trafo(self, key, x_ohm):
        self.equipment("PowerTransformer", key, "AB", EquipmentContainer="#site")
        for end in (1, 2):
            values = {"PowerTransformer": f"#{key}", "Terminal": f"#{key}{end}", "endNumber": end, "BaseVoltage": "#kv"}
            values |= {"ratedS": 500, "ratedU": 400, "r": 0, "x": x_ohm * (end == 1), "b": 0, "g": 0}
            self.add("EQ", "PowerTransformerEnd", f"{key}end{end}", **values)

    def limit(self, terminal, value, kind="patl", of="CurrentLimit"):
        key = f"{terminal}{kind}{of}"
        self.add("EQ", "OperationalLimitSet", f"{key}s", Terminal=f"#{terminal}")
        if self.version == "3.0":
            self.add("SSH", of, f"#{key}", value=value)
        size = {"normalValue": 2 * value} if self.version == "3.0" else {"value": value}
        self.add("EQ", of, key, **size, OperationalLimitSet=f"#{key}s", OperationalLimitType=f"#{kind}")

    def documents(self):
        return {
            f"{profile}.xml": (
                f'<?xml version="1.0" encoding="UTF-8"?>\n<rdf:RDF xmlns:cim="{_NAMESPACES[self.version][0]}" '
                'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#" '
                'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">\n'
                f'<md:FullModel rdf:about="urn:uuid:{profile}">'
                f"<md:Model.profile>http://entsoe.eu/CIM/{_PROFILES[profile]}</md:Model.profile></md:FullModel>\n"
                + "\n".join(objects)
                + "\n</rdf:RDF>\n"
            )
            for profile, objects in self.objects.items()
            if objects
        }


def read(source, **options):
    """The net, and the text of all our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        net = read_grid(source, **options)
    return net, "\n".join(str(item.message) for item in caught if item.category is CongestionWarning)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


_ELECTRICAL = ["Resistance_R(\N{OHM SIGN})", "Reactance_X(\N{OHM SIGN})"]
_LINE_HEADERS = {
    None: ["NE_name", "EIC_Code", "TSO"],
    "Substation_1": ["Full_name"],
    "Substation_2": ["Full_name", "Voltage_level(kV)"],
    "Maximum Current Imax (A)": ["Period 1", "Period 2", "Fixed"],
    "Electrical Parameters": [*_ELECTRICAL, "Susceptance_B(μS)", "Length_(km)", "Comment"],
}
_TRAFO_HEADERS = {
    "Location": ["Full Name", "EIC_Code", "TSO"],
    "Maximum Current Imax (A) primary": ["Min", "Max", "Fixed"],
    "Voltage_level(kV)": ["Primary", "Secondary"],
    "Electrical Parameters": [*_ELECTRICAL, "Susceptance_B (µS)", "Conductance_G (µS)"],
    "Phase Shifting Properties": [
        *("Taps used for RAO", "Theta θ (°)", "Symmetrical/Asymmetrical"),
        *("Phase Regulation δu (%)", "Angle Regulation δu (%)", "Comment"),
    ],
}


def jao(path, edit=lambda book: None):
    """Ash and Birch at 380 and 220 kV, with a line at each voltage and a transformer at each site."""
    rows = {
        "Lines": [
            ["Ash-Birch 1", "L1", "North", "Ash", "Birch", 380, None, None, 2000, 1, 14.44, 200, 50, None],
            ["Ash-Birch 2", "L2", "North", "Ash", "Birch", 220, 1200, 900, None, 1, "4,84", 0, 50, None],
        ],
        "Tielines": [["Birch-Cedar", "L3", "North", "Birch", "Cedar", 380, None, None, "-", 1, 9, 0, 30, None]],
        "Transformers": [
            [
                *("Ash TR 1", "T1", "North", None, None, 900, 380, 220, 0, 14.44, -2, 1),
                *("<-9;9>", 60, "ASYMMETRICAL", None, 1, None),
            ],
            [
                *("Birch TR 1", "T2", "North", None, None, 1500, 220, 380, 0, 4.84, 0, 0),
                *("<1;19>", None, None, 1.5, None, None),
            ],
            [
                *("Cedar PST", "T3", "North", None, None, 900, 380, 380, 0, 10, 0, 0),
                *("<-9;9>", 90, "SYMMETRICAL", None, 2, None),
            ],
        ],
    }
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, headers in (("Lines", _LINE_HEADERS), ("Tielines", _LINE_HEADERS), ("Transformers", _TRAFO_HEADERS)):
        sheet = book.create_sheet(name)
        sheet.append([None if i else group for group, columns in headers.items() for i in range(len(columns))])
        for row in ([column for columns in headers.values() for column in columns], *rows[name]):
            sheet.append(row)
    edit(book)
    book.save(path)
    return path
