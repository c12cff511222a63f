"""YAML as people expect it: `1e-2` is a number, `NO` and `007` are text, and no key comes twice."""

import codecs
import re
from typing import Any

import yaml

from georce.errors import InputError
from georce.storage.files import redact

# A 256×256 starting matrix fits many times over; aliases that multiply one another do not.
MAX_VALUES = 500_000

_INTEGER = r"[-+]?(?:0|[1-9][0-9_]*)"
_EXPONENT = r"[eE][-+]?[0-9]+"
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": _INTEGER,
    "float": rf"[-+]?(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:{_EXPONENT})?|{_INTEGER}{_EXPONENT}"
    r"|[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN)",
    "merge": r"<<",
}
_RESOLVERS: Any = {
    None: [
        (f"tag:yaml.org,2002:{tag}", re.compile(rf"(?:{pattern})\Z"))
        for tag, pattern in _SCALARS.items()
    ]
}
# Web pages and word processors put no-break spaces where YAML needs plain ones.
_WIDE_SPACE = "[\u00a0\u2007\u202f\u3000]"
_LAYOUT = re.compile(rf"(?m)^(?:{_WIDE_SPACE}|[ -])*(?:[\w.]+:{_WIDE_SPACE}+)?")


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = _RESOLVERS


class _Dumper(yaml.SafeDumper):
    yaml_implicit_resolvers = _RESOLVERS

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        return super().represent_sequence(tag, sequence, flow_style=True)


def parse(text: str | bytes, place: str) -> Any:
    """The value that `text` holds. `place` names the text in an error."""
    try:
        node = yaml.compose(_with_plain_spaces(text), _Loader)
        if node is None:
            return None
        _inspect(node, place)
        return _Loader("").construct_document(node)
    except yaml.MarkedYAMLError as error:
        # Not str(error), which quotes the line: that may hold a password.
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{place}{line}: this is not valid YAML ({error.problem}).") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{place} is not YAML text. Save it as UTF-8.") from None
    except RecursionError:
        raise InputError(f"{place} is nested too deeply to be a configuration.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{place}: this is not valid YAML ({redact(str(error))}).") from None


def _with_plain_spaces(text: str | bytes) -> str:
    """The text with plain spaces in its indentation, and after its keys."""
    if isinstance(text, bytes):
        is_wide = text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = text.decode("utf-16" if is_wide else "utf-8-sig")
    return _LAYOUT.sub(lambda found: re.sub(_WIDE_SPACE, " ", found[0]), text)


def dump(value: Any) -> str:
    """Text from which `parse` gives `value` back."""
    return yaml.dump(value, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)


def _inspect(root: yaml.Node, place: str) -> None:
    """Refuse repeated keys, and a document that is too large once its aliases are expanded."""
    pending, count = [root], 0
    while pending:
        node = pending.pop()
        children = []
        if isinstance(node, yaml.SequenceNode):
            children = node.value
        elif isinstance(node, yaml.MappingNode):
            children = [part for pair in node.value for part in pair]
            _refuse_repeats([key for key, _ in node.value], place)
        count += len(children)
        if count > MAX_VALUES:
            raise InputError(f"{place} holds more than {MAX_VALUES:,} values, which is the limit.")
        pending += children


def _refuse_repeats(keys: list[yaml.Node], place: str) -> None:
    seen = set()
    for key in keys:
        if not isinstance(key, yaml.ScalarNode):
            continue
        if key.value in seen:
            raise InputError(
                f"{place}, line {key.start_mark.line + 1}: the key {key.value!r} comes twice. "
                "Keep one, or merge the two."
            )
        seen.add(key.value)
