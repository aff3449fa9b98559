"""Writes each fuzz target's first inputs, and a dictionary of the words that its source knows, to corpus/."""

import hashlib
import json
import re
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path

FUZZ = Path(__file__).resolve().parent
PROJECT = FUZZ.parent
UUIDS = [f"00000000-0000-4000-8000-00000000000{digit}" for digit in range(3)]


def write(target: str, inputs: Iterable[bytes], *sources: str) -> None:
    folder = FUZZ / "corpus" / target
    folder.mkdir(parents=True, exist_ok=True)
    for data in inputs:
        (folder / hashlib.sha1(data).hexdigest()).write_bytes(data)
    texts = literals(*sources)
    if "ovsdb-lite/src" in sources:
        texts += re.findall(r"\w+", (PROJECT / "schema/vswitch.schema").read_text())
    words = {word for text in texts for word in re.findall(r"^[\w=<>!+*/%-]{2,24}$", text, re.ASCII)}
    words |= {"65535", "4294967296", "9223372036854775807", "-9223372036854775808", "1e308"}
    folder.with_suffix(".dict").write_text("".join(f'"{word}"\n' for word in sorted(words)))


def literals(*folders: str) -> list[str]:
    """The plain string literals in the Rust files of some folders."""
    files = [file for folder in folders for file in sorted((PROJECT / folder).rglob("*.rs"))]
    return [text for file in files for text in re.findall(r'"([^"\\\n]*)"', file.read_text())]


def frames() -> Iterable[bytes]:
    def ipv4(protocol: int, payload: bytes) -> bytes:
        return struct.pack("!HBxHxxxxBB10x", 0x0800, 0x45, 20 + len(payload), 64, protocol) + payload

    def ipv6(protocol: int, payload: bytes) -> bytes:
        return struct.pack("!HIHBB32x", 0x86DD, 6 << 28, len(payload), protocol, 255) + payload

    tcp = struct.pack("!HH8xBB6x", 1, 2, 0x50, 0x18) + bytes(40)
    inner = bytes(12) + ipv4(6, tcp)
    transports = [
        (6, tcp),
        (17, struct.pack("!HHHH8x", 1, 4789, 16 + len(inner), 1) + inner),
        (47, bytes.fromhex("8000655800000000") + inner),
        (47, bytes.fromhex("100088be000000011000000500000007") + inner),
        (47, bytes.fromhex("100022eb000000012000000500000000000000390000000000000000") + inner),
        (17, bytes.fromhex("000108680068000034ff0058000000050000008501100900") + inner[14:]),
        (43, bytes.fromhex("0402040000000000") + bytes(16) + inner[14:]),
        (132, bytes(28)),
        (1, b"\x08" + bytes(15)),
        (58, b"\x87" + bytes(23) + b"\x01\x01" + bytes(6)),
        *((extension, b"\x06" + bytes(7) + tcp) for extension in (0, 43, 44, 51, 60)),
    ]
    bodies = [network(*transport) for network in (ipv4, ipv6) for transport in transports]
    others = ("08060001080006040001", "88470000104000002140", "894f0fc60103", "88e7", "0030aaaa03000000")
    bodies += [bytes.fromhex(start) + bytes(40) for start in others]
    for body in bodies:
        for kind, tags in enumerate(("", "81000005", "88a8000581000006", "")):
            yield bytes([0, 1, 0, 2, kind, 0, 16, 16, 8, 0, 0, 0]) + bytes(12) + bytes.fromhex(tags) + body
    yield bytes([0, 1, 0, 2, 1, 84, 16, 16, 8, 0, 0, 0]) + bytes(12) + bodies[1]


def lldpdus() -> list[bytes]:
    start, digest = "020704020000000009 0403056531 06020002", "00" * 32
    server = f"fe3200040d0b{digest}0800050002000000007720010203 fe2900040d0c{digest}200a000064"
    rests = ("0a026869 0c026869 08026869 0e0400040004 100c0501c0000209020000000100", server, f"0000 ffff {start}")
    return [bytes.fromhex(start + rest) for rest in rests]


def messages() -> list[bytes]:
    observed = (PROJECT / "openflow/tests/messages/observed.txt").read_text()
    found = [bytes.fromhex(digits) for digits in re.findall(r"^@@.(.*)$", observed, re.MULTILINE)]
    versions = {"OpenFlow11": 2, "OXM-OpenFlow12": 3, "OXM-OpenFlow13": 4, "OXM-OpenFlow14": 5, "OXM-OpenFlow15": 6}
    for name, digits in re.findall(r"^(\S+) ([0-9a-f]{64,}) ", observed_flows(), re.MULTILINE):
        body = bytes.fromhex(digits)
        if name.startswith("NXM"):
            found.append(struct.pack("!BBHIII", 1, 4, 16 + len(body), 1, 0x2320, 13) + body)
        else:
            found.append(struct.pack("!BBHI", versions.get(name, 1), 14, 8 + len(body), 1) + body)
    return found


def observed_flows() -> str:
    return (PROJECT / "openflow/tests/flows/observed.txt").read_text()


def flow_texts() -> Iterable[bytes]:
    """Each text, after the byte that chooses a parser for it."""
    texts = [block.split("\n")[0] for block in observed_flows().split("\n\n")[1:]]
    texts += [text for text in literals("openflow/tests", "ofproto/tests") if "=" in text]
    texts += ["{class=0xffff,type=1,len=4}->tun_metadata0", "zone=1 ct_nw_src=10.0.0.1,ct_nw_proto=6,ct_tp_src=1"]
    parsers = {"group_id": [1], "packet=": [2], "bands": [4], "->tun_metadata": [0, 8], "ct_nw": [0, 9], "actions": [0]}
    for number, text in enumerate(texts):
        choices = next((choices for word, choices in parsers.items() if word in text), [5, 7])
        yield from (bytes([choice]) + text.encode() for choice in choices)
        if choices == [0] and number % 8 == 0:
            yield from (b"\6" + text.encode(), b"\3flow add " + text.encode())


def snapshots() -> Iterable[bytes]:
    changes = [message for message in messages() if message[1] in (4, 14, 15, 29)]
    yield from changes
    yield from (b"".join(changes[at : at + 4]) for at in range(0, len(changes), 4))
    snapshot = b"TNFL\0\1\0\2" + changes[-1]
    snapshot += struct.pack("!I", zlib.crc32(snapshot))
    yield b"Turnout saved flows 1\n" + 2 * (struct.pack("!I", len(snapshot)) + snapshot)
    source = (PROJECT / "ofproto/tests/sessions/saved.rs").read_text()
    entries = bytes.fromhex(source.split("FORMAT_2: &str = ")[1].split('"')[1].replace("\\", ""))
    yield entries
    words = struct.pack("!II", 1 << 31 | len(entries), zlib.crc32(entries))
    yield b"Turnout saved flows 2\n" + 2 * (words + struct.pack("!I", zlib.crc32(words)) + entries)


def lines(*values: object) -> bytes:
    return "".join(json.dumps(value, separators=(",", ":")) + "\n" for value in values).encode()


def call(method: str, *params: object) -> object:
    return {"id": method, "method": method, "params": params}


def switch_inputs() -> tuple[list[bytes], list[bytes]]:
    """Streams of transactions, and records, for the switch's schema."""
    ids = {name: f"00000000-0000-4000-8000-0000000000{index:02}" for index, name in enumerate("obpimqQf")}
    to = {name: ["uuid", uuid] for name, uuid in ids.items()}
    rows: dict[str, tuple[str, dict[str, object]]] = {
        "o": ("Open_vSwitch", {"bridges": to["b"], "next_cfg": 1}),
        "b": ("Bridge", {"name": "b", "ports": to["p"], "mirrors": to["m"], "flow_tables": ["map", [[1, to["f"]]]]}),
        "p": ("Port", {"name": "p", "interfaces": to["i"], "qos": to["q"], "trunks": ["set", [1, 2]]}),
        "i": ("Interface", {"name": "i", "options": ["map", [["k", "v"]]], "link_state": "up"}),
        "m": ("Mirror", {"output_port": to["p"], "select_src_port": to["p"]}),
        "q": ("QoS", {"queues": ["map", [[0, to["Q"]]]]}),
        "Q": ("Queue", {"dscp": 1}),
        "f": ("Flow_Table", {"flow_limit": 9}),
    }
    inserts = [{"op": "insert", "table": table, "uuid": ids[name], "row": row} for name, (table, row) in rows.items()]
    first = {table: {ids[name]: row} for name, (table, row) in rows.items()}
    streams, files = [], []
    for name, (table, row) in rows.items():
        for column, value in row.items():
            scope = {"table": table, "where": [[column, "includes", value]]}
            changes = [
                {"op": "mutate", **scope, "mutations": [[column, "delete", value]]},
                {"op": "update", **scope, "row": {column: ["set", []]}},
                {"op": "delete", **scope},
            ]
            streams += [
                lines(call("transact", "Open_vSwitch", *inserts), call("transact", "Open_vSwitch", change))
                for change in changes
            ]
            difference = {table: {ids[name]: {column: value}}, "_is_diff": True}
            files.append(b"Open_vSwitch\n" + lines(first, difference, {table: {ids[name]: None}}))
    return streams, files


def database_inputs() -> tuple[list[bytes], list[bytes]]:
    """Streams of requests, and files, for the small schema."""

    def transact(op: str, table: str, where: object = (), **members: object) -> object:
        return call("transact", "db", {"op": op, "table": table, "where": where, **members})

    schema = json.loads((FUZZ / "src/schema.json").read_text())
    item = {"name": "x", "tags": ["set", [1, 2]], "mode": "a", "real": 1.5, "map": ["map", [["k", "v"]]]}
    named = ["named-uuid", "i"]
    root = {"n": 7, "items": named, "weak": ["map", [[1, named]]]}
    insert = call(
        "transact",
        "db",
        {"op": "insert", "table": "Item", "row": item, "uuid-name": "i"},
        {"op": "update", "table": "Root", "where": [], "row": root},
        {"op": "comment", "comment": "c"},
        {"op": "commit", "durable": True},
    )
    changes = [
        transact("select", "Item", [["tags", "includes", 1], ["real", "<", 2]], columns=["name", "_uuid"]),
        transact("update", "Item", [["name", "==", "x"]], row={"mode": "b", "up": True}),
        transact("mutate", "Item", mutations=[["tags", "+=", 1], ["real", "/=", 3], ["map", "delete", "k"]]),
        transact("mutate", "Root", mutations=[["n", "%=", -1], ["n", "*=", 2], ["weak", "delete", 1]]),
        transact("update", "Root", row={"items": ["set", []]}),
        transact("delete", "Root"),
        transact("wait", "Root", columns=["n"], until="==", rows=[{"n": 1}], timeout=5),
        call("transact", "db", {"op": "assert", "lock": "l"}, {"op": "abort"}),
        call("monitor_cond_change", "m", "n", {"Item": [{"where": [["name", "!=", "x"]]}]}),
        call("monitor_cancel", "m"),
        call("convert", "db", schema),
        call("get_schema", "_Server"),
        *(call(method, "l") for method in ("lock", "steal", "unlock", "echo", "cancel")),
        *(call(method) for method in ("list_dbs", "get_server_id")),
    ]
    monitors = [
        call("monitor", "db", "m", {"Item": {"columns": ["name"], "select": {"insert": True}}, "Root": {}}),
        call("monitor_cond", "db", "m", {"Item": [{"where": [["real", ">", 1]]}]}),
        call("monitor_cond_since", "db", "m", {"Root": [{}]}, UUIDS[0]),
    ]
    streams = [lines(monitor, insert, change) for monitor in monitors for change in changes]
    streams += [lines(insert, change) for change in changes]

    reference = ["uuid", UUIDS[1]]
    first = {"Root": {UUIDS[2]: {"items": reference, "weak": ["map", [[1, reference]]]}}, "Item": {UUIDS[1]: item}}
    difference = {"Item": {UUIDS[1]: {"tags": 2, "map": ["map", [["k", "w"]]]}}, "_is_diff": True, "_date": 1}
    removal = {"Root": {UUIDS[2]: None}, "Item": {UUIDS[1]: None}}
    older = {"name": "db", "version": "1.0.0", "tables": {"Root": {"columns": {"n": {"type": "integer"}}}}}
    files = [
        lines(schema, first, difference),
        lines(schema, first, removal) + b"!OVSDB JSON 99 0\n",
        b"db\n" + lines(first, difference, removal),
        lines({**schema, "version": "2.0.0"}, first),
        lines(older, {"Root": {UUIDS[2]: {"n": 1}}}),
    ]
    return streams, files


def main() -> None:
    streams, files = (small + switch for small, switch in zip(database_inputs(), switch_inputs(), strict=True))
    write("packet", frames())
    write("lldp", lldpdus())
    write("openflow", messages())
    write("flow_text", flow_texts(), "openflow/src")
    write("json_rpc", streams, "ovsdb-lite/src")
    write("conf_db", files, "ovsdb-lite/src")
    write("saved_flows", snapshots())
    write("take_over", [place.to_bytes(2, "little") + b"\xff" for place in range(0, 1 << 14, 97)])


if __name__ == "__main__":
    main()
