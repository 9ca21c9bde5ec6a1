"""The Unix socket between `mitigate` and `routes`: one line of JSON each way.

Each `mitigate` has its own beside the journal, named for its process id.
"""

import contextlib
import logging
import os
import pwd
import re
import socket
import socketserver
import struct
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from consumers.core.errors import UserError, printable
from consumers.mitigation.folders import make_folder
from consumers.mitigation.messages import Answer, Request

log = logging.getLogger(__name__)

_LONGEST_REQUEST = 1 << 16
_LONGEST_ADDRESS = 107  # Bytes, in Linux's sockaddr_un.
_TIMEOUT_S = 15
_UCRED = struct.Struct("iII")  # Process, user and group.


class NotRunning(UserError):
    pass


@contextlib.contextmanager
def listening(journal: Path, answer: Callable[[Request, str], Answer]) -> Iterator[None]:
    """`answer` is given each request and its user's name. Rules come and go even if this fails."""
    path = Path(f"{journal.absolute()}.{os.getpid()}.sock")
    with contextlib.ExitStack() as stack:
        try:
            for folder in reversed(make_folder(path.parent)):
                stack.callback(_quietly, folder.rmdir)  # A dry run leaves nothing behind.
            server = stack.enter_context(_server(path, answer))
            stack.callback(_quietly, path.unlink)
            _remove_dead(journal)
        except OSError as error:
            cause = f"{printable(path)}: {error.strerror or error}"
            log.warning("`sketchwatch routes` will not work: cannot listen on %s", cause)
        else:
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
            stack.callback(server.shutdown)
        yield


def find(journal: Path, pid: int | None) -> Path:
    """The socket of the one `mitigate` that runs with this journal. Raises UserError."""
    running = {}
    try:
        for number, path in _sockets(journal).items():
            if pid in (None, number) and _is_live(path):
                running[number] = path
    except OSError as error:
        raise _unreachable(journal.absolute().parent, error) from None
    if len(running) > 1:
        numbers = ", ".join(map(str, sorted(running)))
        raise UserError(
            f"more than one `sketchwatch mitigate` runs with this config, as processes {numbers}. "
            "Stop all but one, or choose with --pid"
        )
    if not running:
        which = f" as process {pid}" if pid else ""
        hint = "" if journal.is_absolute() else ", and give [mitigation] journal an absolute path"
        raise NotRunning(
            f"no `sketchwatch mitigate` is running{which} with the journal "
            f"{printable(journal.absolute(), 500)}. Give both commands the same config{hint}"
        )
    return running.popitem()[1]


def ask(path: Path, request: Request) -> Answer:
    """Raises UserError, also for a request that is refused."""
    try:
        line = msgspec.json.encode(request) + b"\n"
    except UnicodeError:
        raise UserError("an argument is not UTF-8 text") from None
    if len(line) > _LONGEST_REQUEST:
        raise UserError("an argument is too long")
    try:
        with _connect(path) as connection, connection.makefile("rb") as replies:
            connection.sendall(line)
            answer = msgspec.json.decode(replies.readline(), type=Answer)
    except OSError as error:
        raise _unreachable(path, error) from None
    except ValueError:
        raise UserError("`sketchwatch mitigate` has stopped, or is of another release") from None
    if answer.error:
        raise UserError(printable(answer.error, 1000))
    return answer


def _server(path: Path, answer: Callable[[Request, str], Answer]) -> socketserver.UnixStreamServer:
    class Handler(socketserver.StreamRequestHandler):
        timeout = _TIMEOUT_S

        def handle(self) -> None:
            with contextlib.suppress(OSError):
                if line := self.rfile.readline(_LONGEST_REQUEST):
                    reply = _reply(line, _user_of(self.connection), answer)
                    self.wfile.write(msgspec.json.encode(reply) + b"\n")

    class Server(socketserver.ThreadingUnixStreamServer):
        daemon_threads, request_queue_size = True, 64

    if path.exists() and not _is_live(path):
        path.unlink()
    server = Server("", Handler, bind_and_activate=False)
    try:
        with _address(path) as address:
            server.socket.bind(address)
        path.chmod(0o660)  # Nobody can connect until it listens.
        server.server_activate()
    except OSError:
        server.server_close()
        raise
    return server


def _reply(line: bytes, user: str, answer: Callable[[Request, str], Answer]) -> Answer:
    try:
        request = msgspec.json.decode(line, type=Request)
    except (ValueError, RecursionError) as error:
        return Answer(error=f"the request cannot be read: {printable(error)}")
    try:
        return answer(request, user)
    except UserError as error:
        return Answer(error=str(error))


def _user_of(connection: socket.socket) -> str:
    """As the kernel knows it, and not as the other side says."""
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _UCRED.size)
    _, uid, _ = _UCRED.unpack(credentials)
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"user {uid}"


def _sockets(journal: Path) -> dict[int, Path]:
    folder = journal.absolute().parent
    try:
        names = os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return {}
    found = (re.fullmatch(rf"{re.escape(journal.name)}\.([0-9]+)\.sock", name) for name in names)
    return {int(match[1]): folder / match[0] for match in found if match}


def _remove_dead(journal: Path) -> None:
    """A process that is killed leaves its socket."""
    for pid, path in _sockets(journal).items():
        with contextlib.suppress(OSError):
            # One that has only just started does not listen yet.
            if not Path(f"/proc/{pid}").exists() and path.is_socket() and not _is_live(path):
                path.unlink()


def _is_live(path: Path) -> bool:
    try:
        _connect(path).close()
    except (ConnectionRefusedError, FileNotFoundError):
        return False
    return True


def _connect(path: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(_TIMEOUT_S)
    try:
        with _address(path) as address:
            connection.connect(address)
    except OSError:
        connection.close()
        raise
    return connection


@contextlib.contextmanager
def _address(path: Path) -> Iterator[str]:
    """A path that is too long for a socket is reached through its open folder."""
    if len(os.fsencode(path)) <= _LONGEST_ADDRESS:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def _unreachable(place: Path, error: OSError) -> UserError:
    denied = isinstance(error, PermissionError)
    hint = ". Run this as its user, or as a member of its group" if denied else ""
    cause = f"{printable(place, 500)}: {error.strerror or error}"
    return UserError(f"cannot ask `sketchwatch mitigate` at {cause}{hint}")


def _quietly(remove: Callable[[], None]) -> None:
    with contextlib.suppress(OSError):
        remove()
