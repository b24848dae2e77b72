"""A real proxy and a real TLS server on 127.0.0.1, in front of a stand-in."""

import datetime
import select
import socket
import ssl
import threading
from contextlib import contextmanager, suppress
from socketserver import BaseRequestHandler, ThreadingTCPServer
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

HOST = "mirror.test"  # only the proxy knows it, so no name is ever looked up


@contextmanager
def proxy_to(port, refusal=None):
    """It speaks HTTP and SOCKS5, and leads every request to this local port."""
    seen = []

    class Handler(BaseRequestHandler):
        def handle(self):
            client, first = self.request, self.request.recv(1 << 16)
            if first[0] == 5:
                client.sendall(b"\x05\x00")
                seen.append(client.recv(1 << 16))
                client.sendall(b"\x05\x00\x00\x01" + bytes(6))
            else:
                seen.append(first)
                if refusal:
                    client.sendall(b"HTTP/1.1 %d No\r\nContent-Length: 0\r\n\r\n" % refusal)
                    return
            with socket.create_connection(("127.0.0.1", port)) as server, suppress(OSError):
                if first.startswith(b"CONNECT"):
                    client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                elif first[0] != 5:
                    server.sendall(first)
                while data := (ready := select.select([client, server], [], [])[0][0]).recv(
                    1 << 16
                ):
                    (server if ready is client else client).sendall(data)

    with ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield SimpleNamespace(address=f"127.0.0.1:{server.server_address[1]}", seen=seen)
        finally:
            server.shutdown()


def use_tls(stand_in, folder):
    """Give a stand-in that has not started a company's own certificate, and return its file."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=A company"), datetime.timedelta(1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(HOST)]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "company.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "company.pem", folder / "key.pem")
    stand_in._server.socket = context.wrap_socket(stand_in._server.socket, server_side=True)
    return folder / "company.pem"
