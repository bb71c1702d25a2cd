import os
import socket
from pathlib import Path
from urllib.parse import urlsplit

import pytest


def test_the_collection_is_a_closed_loopback_port_and_home_is_temporary():
    address = urlsplit(os.environ["QNEIG_COLLECTION_URL"])
    assert address.hostname == "127.0.0.1"
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((address.hostname, address.port), timeout=60)
    assert Path.home().name.startswith("qneig-home-")
