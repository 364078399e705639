"""Decide who may ask.

A browser sends any site's requests to any address, so being on loopback is no proof.
"""

import hashlib
import hmac
import ipaddress
import os
import socket
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, HTTPException, Request, Response
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from sensorgraph_flows.notifications.incident_messages import CONSOLE

SESSION_SECONDS = 30 * 86400

Bearer = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


class AccessControl:
    def __init__(self, token: str | None, root: Path, names: Sequence[str] = ()) -> None:
        """Set the token and the server's names.

        `names` are further ones by which this server is reached.
        """
        self.token, self.root, self.console = token, root, urlsplit(os.environ.get(CONSOLE, ""))
        self.names = {
            "localhost",
            socket.gethostname().lower(),
            self.console.hostname,
            *map(str.lower, names),
        }

    async def check_program(self, request: Request, bearer: Bearer) -> None:
        """Check a program's request.

        They may come through a proxy, under any name. A browser says where it is from when it
        posts, but not when it reads from what it takes for its own site. Without a token, only the
        name tells such a read from a program's.
        """
        if "origin" in request.headers or (request.method in ("GET", "HEAD") and not self.token):
            await self.check_origin(request)
        self._check_token(request, bearer)

    async def check_person(self, request: Request, bearer: Bearer) -> None:
        await self.check_origin(request)
        self._check_token(request, bearer)

    async def check_origin(self, request: Request) -> None:
        host = request.headers.get("host", "").lower()
        if not self._is_ours(host):
            raise HTTPException(
                403, f"this server is not known by that name. Set {CONSOLE} to its address."
            )
        if request.method in ("GET", "HEAD"):
            return
        origins = {
            f"http://{host}",
            f"https://{host}",
            f"{self.console.scheme}://{self.console.netloc}".lower(),
            None,
        }
        is_our_page = request.headers.get("sec-fetch-site", "same-origin") == "same-origin"
        if request.headers.get("origin") not in origins or not is_our_page:
            raise HTTPException(403, "a page of another site may not act here.")

    def sign_in(self, given: str, request: Request, response: Response) -> None:
        """Check the token, and set a session's cookie.

        The cookie is signed with the token, and does not hold it. A new token ends every session.
        """
        if self.token and not _same(given, self.token):
            raise HTTPException(401, "that is not the token.")
        until = str(int(time.time()) + SESSION_SECONDS)
        secure = request.headers.get("origin", "").startswith("https:")
        session = f"{until}.{self._signature(until)}"
        response.set_cookie(
            self._cookie(request),
            session,
            SESSION_SECONDS,
            secure=secure,
            httponly=True,
            samesite="lax",
        )

    def sign_out(self, request: Request, response: Response) -> None:
        response.delete_cookie(self._cookie(request), httponly=True, samesite="lax")

    def _cookie(self, request: Request) -> str:
        """Name this console's cookie.

        A browser shares cookies among all the ports and paths of a host.
        """
        own = f"{self.root} {request.headers.get('host', '').lower()}"
        return f"sensorgraph-{hashlib.sha256(own.encode(errors='replace')).hexdigest()[:8]}"

    def _check_token(self, request: Request, bearer: HTTPAuthorizationCredentials | None) -> None:
        if not self.token or (bearer and _same(bearer.credentials, self.token)):
            return
        until, _, signature = request.cookies.get(self._cookie(request), "").partition(".")
        if not (_same(signature, self._signature(until)) and time.time() < int(until)):
            raise HTTPException(
                401,
                "send the token as `Authorization: Bearer TOKEN`.",
                {"WWW-Authenticate": "Bearer"},
            )

    def _signature(self, text: str) -> str:
        return hmac.new((self.token or "").encode(), text.encode(), hashlib.sha256).hexdigest()

    def _is_ours(self, host: str) -> bool:
        """Return whether a host name is this server's.

        Another site can point its own name at this address. It cannot have an address for a name.
        """
        try:
            name = urlsplit(f"//{host}").hostname
            if name and name in self.names:
                return True
            return ipaddress.ip_address(name or "").is_loopback or bool(self.token)
        except ValueError:
            return False


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode())
