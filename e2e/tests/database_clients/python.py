"""Drives the database at the given address with the `ovs` and `ovsdbapp` packages."""

import sys

from ovs.db import idl
from ovs.poller import Poller
from ovsdbapp.backend.ovs_idl import connection, idlutils
from ovsdbapp.schema.open_vswitch import impl_idl

address = sys.argv[1]
api = impl_idl.OvsdbIdl(connection.Connection(connection.OvsdbIdl.from_server(address, "Open_vSwitch"), timeout=30))
with api.transaction(check_error=True) as transaction:
    transaction.add(api.add_br("br0"))
    transaction.add(api.add_port("br0", "p1"))
    transaction.add(api.add_port("br0", "p2"))
    transaction.add(api.db_set("Port", "p1", ("tag", 5), ("external_ids", {"a": "b"})))
assert api.db_get("Interface", "p1", "ofport").execute(check_error=True) > 0
api.del_port("p2").execute(check_error=True)
assert api.list_ports("br0").execute(check_error=True) == ["p1"]

helper = idlutils.get_schema_helper(address, "Open_vSwitch")
helper.register_columns("Port", ["name", "external_ids"])
replica = idl.Idl(address, helper)
replica.cond_change("Port", [["name", "==", "p1"]])
replica.set_lock("python")


def wait_until(condition):
    while replica.run() or not condition():
        poller = Poller()
        replica.wait(poller)
        poller.timer_wait(100)
        poller.block()


wait_until(lambda: replica.has_lock and replica.tables["Port"].rows)
[port] = replica.tables["Port"].rows.values()
change = idl.Transaction(replica)
port.setkey("external_ids", "c", "d")
assert change.commit_block() == idl.Transaction.SUCCESS
wait_until(lambda: port.external_ids == {"a": "b", "c": "d"})
