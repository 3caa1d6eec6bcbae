"""Reads and checks the rules and keys that logins depend on, so that a bad one fails the load."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec.structs import replace

from pgbaton.actors.runtime.postgres.tokens import PRIVATE_KEY_PREFIX, PUBLIC_KEY_PREFIX, TokenKey
from pgbaton.actors.topology.settings import General, RuleSource, Settings, User
from pgbaton.admin.compat.profile import ReadRules
from pgbaton.admin.compat.profiles import profile_of
from pgbaton.admin.config.errors import ConfigProblem, KeyPath
from pgbaton.admin.config.text import read_named_file
from pgbaton.admin.loader.auth_file import with_auth_file
from pgbaton.protocol.auth.hba import parse_hba, parse_network
from pgbaton.protocol.auth.ident import parse_ident
from pgbaton.protocol.auth.rule_text import RuleError


def with_login_files(
    settings: Settings, folder: Path, line_of: Callable[[KeyPath], int]
) -> Settings:
    """The settings, holding the text of each file that they name. Raises ConfigProblem."""
    loader = _Loader(folder, line_of)
    pools = {
        name: replace(
            database,
            users=tuple(
                loader.user(("pools", name, "users", index), user)
                for index, user in enumerate(database.users)
            ),
        )
        for name, database in settings.pools.items()
    }
    general = loader.general(settings.general)
    origin = replace(settings.origin, notes=(*settings.origin.notes, *loader.notes))
    return loader.users(replace(settings, general=general, pools=pools, origin=origin))


def _read(path: Path) -> str:
    try:
        return read_named_file(path)
    except ConfigProblem as problem:
        raise _within(path, problem) from None


def _within(path: Path, problem: ConfigProblem) -> RuleError:
    place = f"{path}:{problem.line}" if problem.line else path
    return RuleError(f"{place}: {problem.problem}")


class _Loader:
    def __init__(self, folder: Path, line_of: Callable[[KeyPath], int]) -> None:
        self._folder = folder
        self._line_of = line_of
        self.notes: list[str] = []

    @contextmanager
    def _blaming(self, key: KeyPath, source: RuleSource | None = None) -> Iterator[None]:
        try:
            yield
        except RuleError as error:
            place = ""
            if error.line and source and source.content is None:
                place = f"{self._folder / (source.path or '')}:{error.line}: "
            elif error.line:
                place = f"line {error.line} of the rules: "
            raise ConfigProblem(f"{place}{error}", self._line_of(key), key) from None

    def general(self, general: General) -> General:
        for name in ("hba", "proxy_protocol_networks"):
            for index, text in enumerate(getattr(general, name)):
                with self._blaming(("general", name, index)):
                    parse_network(text)
        map_names: set[str] = set()
        profile = profile_of(general)
        if (source := general.auth_ident_file) is not None:
            source = RuleSource(path=source) if isinstance(source, str) else source
            with self._blaming(("general", "auth_ident_file"), source):
                text = self._rule_text(source, profile.read_ident)
                map_names = parse_ident(text).names
            general = replace(general, auth_ident_file=replace(source, content=text))
        if (source := general.pg_hba) is not None:
            source = RuleSource(content=source) if isinstance(source, str) else source
            with self._blaming(("general", "pg_hba"), source):
                text = self._rule_text(source, profile.read_hba)
                _check_hba(text, general, map_names)
            general = replace(general, pg_hba=replace(source, content=text))
        return general

    def users(self, settings: Settings) -> Settings:
        if settings.general.auth_file is None:
            return settings
        path = self._folder / settings.general.auth_file
        with self._blaming(("general", "auth_file")):
            try:
                return with_auth_file(settings, path)
            except ConfigProblem as problem:
                raise _within(path, problem) from None

    def _rule_text(self, source: RuleSource, read_rules: ReadRules) -> str:
        if source.content is not None:
            text, folder = source.content, self._folder
        elif source.path is not None:
            path = self._folder / source.path
            text, folder = _read(path), path.parent
        else:
            raise RuleError("expected `content` or `path`")

        def read_included(name: str, parent: str | None) -> tuple[str, str]:
            included = (Path(parent).parent if parent else folder) / name
            return str(included), _read(included)

        text, remarks = read_rules(text, read_included)
        name = source.path or "the rules"
        self.notes += [f"{name}:{line}: {remark}" for line, remark in remarks]
        return text

    def user(self, key: KeyPath, user: User) -> User:
        for name, prefix in (
            ("password", PUBLIC_KEY_PREFIX),
            ("server_password", PRIVATE_KEY_PREFIX),
        ):
            secret = (getattr(user, name) or "").strip()
            if secret.startswith((PUBLIC_KEY_PREFIX, PRIVATE_KEY_PREFIX)):
                with self._blaming((*key, name)):
                    user = replace(user, **{name: prefix + self._pem(secret, prefix)})
        return user

    def _pem(self, secret: str, prefix: str) -> str:
        if not secret.startswith(prefix):
            raise RuleError(f"a JWT key here is written {prefix}PATH")
        name = secret.removeprefix(prefix).strip()
        if "-----" in name:
            raise RuleError("expected the path of a key, not the key itself")
        pem, private = _read(self._folder / name), prefix == PRIVATE_KEY_PREFIX
        if not TokenKey(pem).is_usable(private):
            wanted = "an unencrypted RSA private" if private else "an RSA public"
            raise RuleError(f"{name}: expected {wanted} key of 2048 bits or more, in PEM form")
        return pem


def _check_hba(text: str, general: General, map_names: set[str]) -> None:
    if general.hba:
        raise RuleError("cannot be combined with `hba`; keep only one of them")
    rules = parse_hba(text)
    if not rules:
        raise RuleError("has no rules, so nobody could log in")
    for rule in rules:
        if rule.method == "cert" and general.tls_ca_cert is None:
            raise RuleError("the cert method needs tls_ca_cert to check certificates", rule.line)
        if rule.map_name is not None and rule.map_name not in map_names:
            raise RuleError(f'auth_ident_file has no map "{rule.map_name}"', rule.line)
