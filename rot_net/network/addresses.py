"""Addresses, written HOST:PORT, where the host is a name, an IPv4 address or an IPv6 address in brackets."""

import re
import socket
from ipaddress import ip_address
from typing import NamedTuple, Self

_FORM = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<host>[\w.*-]+)):(?P<port>[0-9]{1,5}|\*)")


class Address(NamedTuple):
    host: str
    port: int  # 0 lets the system choose

    @classmethod
    def parse(cls, text: str) -> Self:
        found = _FORM.fullmatch(text) if isinstance(text, str) else None
        address = found and cls(found["ipv6"] or found["host"], int(found["port"].replace("*", "0")))
        if not found or not address or address.port > 65_535 or (found["ipv6"] and not address.is_numeric):
            raise ValueError(f'"{text}" is no address. Write HOST:PORT, as in mill.example:7000 or [2001:db8::1]:7000')
        return address

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if self.is_ipv6 else socket.AF_INET

    @property
    def is_numeric(self) -> bool:
        try:
            ip_address(self.host)
        except ValueError:
            return False
        return True

    def local(self) -> "Address":
        """Where to listen in order to be reached here. A name may stand for any of the machine's addresses."""
        if self.is_numeric:
            return self
        if self.host.lower() == "localhost":
            return Address("127.0.0.1", self.port)
        return Address("::" if socket.has_dualstack_ipv6() else "0.0.0.0", self.port)
