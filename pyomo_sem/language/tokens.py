"""Cuts cleaned text into tokens, and tokens into statements, which may run over several lines."""

import re
import unicodedata
from collections.abc import Iterator

from lark import Token

from pyomo_sem.language import limits
from pyomo_sem.language.source import Mistake, Span

# The names are the grammar's terminals. Order matters: the first that matches is taken.
_PATTERNS = {
    "SKIP": r"^[ ]*![^\n]*|[ ]+|#[^\n]*|!(?!=[^=])[^\n]*",
    "NEWLINE": r"\n",
    "SEMICOLON": ";",
    "NUMBER": r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?",
    "NAME": r"`[^`\n]+`|(?:[^\W\d]|\.+[^\W\d])[\w.\x80-\U0010ffff]*",
    "STRING": r""""[^"\n]*"|'[^'\n]*'""",
    "REFUSED": r"~\*~|<~|\|~|!=|=[<>]",
    "TILDE": r"=[ ]*~|~[ ]*~|~|\|",
    "_DEFINE": ":[ ]*=",
    "COMPARE": "==|<=|>=|<|>",
    "_EQUALS": "=",
    "POWER": r"\^|\*\*",
    "PLUS": r"\+",
    "MINUS": "-",
    "STAR": r"\*",
    "SLASH": "/",
    "QUERY": r"\?",
    "_COLON": ":",
    "_COMMA": ",",
    "OPEN": r"\(",
    "CLOSE": r"\)",
    "STRAY": ".",
}
_TOKEN = re.compile("|".join(f"(?P<{kind}>{text})" for kind, text in _PATTERNS.items()), re.M)

RELATIONS = {"TILDE", "_DEFINE", "COMPARE", "_EQUALS"}
OPERAND_ENDS = {"NAME", "NUMBER", "STRING", "CLOSE"}
OPERAND_STARTS = {"NAME", "NUMBER", "STRING", "OPEN"}

_QUOTE = (
    "A quotation mark is not closed. From R, paste only the text between the quotes; "
    "quote an unusual name with backticks."
)
_BRACKET = "Only round brackets are used. Put a name that holds other brackets in backticks."
_ADVICE = {
    "|~": "lavaan's instruments ('|~') are not supported. Use 'uncorrelated: z, error(y)'.",
    "<~": "lavaan's formative factors ('<~') are not supported. Write the composite into an "
    "equation, as in 'y = b*(x1 + w2*x2) + t'.",
    "~*~": "lavaan's scaling factors ('~*~') are not supported. Remove the line.",
    "!=": "'!=' is not a constraint that can be fitted. Use '==', '<=' or '>='.",
    "=<": "Write '<=' instead of '=<'.",
    "=>": "Write '>=' instead of '=>'.",
    "`": "A backtick needs a name and a second backtick on the same line, as in `Q 1`.",
    "²": "Write a square as '^2'. Put a name that holds '²' in backticks.",
    "³": "Write a cube as '^3'. Put a name that holds '³' in backticks.",
    **dict.fromkeys("'\"", _QUOTE),
    **dict.fromkeys("[]{}", _BRACKET),
}


def span_of(first: Token, last: Token | None = None) -> Span:
    return Span(first.start_pos or 0, (first if last is None else last).end_pos or 0)


def _refusal(sign: str, start: int) -> Mistake:
    shown = f"'{sign}'" if sign.isprintable() else f"U+{ord(sign):04X}"
    if len(sign) == 1 and not sign.isascii():
        shown += f" ({unicodedata.name(sign, 'unnamed').lower()})"
    message = f"The character {shown} has no meaning here. Remove it, or put the name in backticks."
    return Mistake(_ADVICE.get(sign, message), Span(start, start + len(sign)))


def _lines(text: str) -> Iterator[tuple[list[Token], bool]]:
    """The tokens up to each line end or semicolon, and whether it was a semicolon."""
    line: list[Token] = []
    for found in _TOKEN.finditer(text):
        kind, value = found.lastgroup or "", found[0]
        if kind in ("NEWLINE", "SEMICOLON"):
            yield line, kind == "SEMICOLON"
            line = []
        elif kind in ("REFUSED", "STRAY"):
            raise _refusal(value, found.start())
        elif kind != "SKIP":
            if len(value) > limits.NAME_LENGTH:
                message = f"This is longer than {limits.NAME_LENGTH:,} characters. Shorten it."
                raise Mistake(message, Span(*found.span()))
            if kind == "NAME" and not value.isascii() and value[0] != "`":
                for offset, sign in enumerate(value):
                    if sign != "." and not f"_{sign}".isidentifier():
                        raise _refusal(sign, found.start() + offset)
            line.append(Token(kind, value, found.start(), end_pos=found.end()))
            _check_length(line)
    yield line, True


def _check_length(tokens: list[Token]) -> None:
    if len(tokens) > limits.TOKENS:
        raise Mistake(
            f"This statement has more than {limits.TOKENS:,} names, numbers and signs. Split it.",
            span_of(tokens[0]),
        )


def _has_relation(tokens: list[Token]) -> bool:
    return any(token.type in RELATIONS for token in tokens)


def _continues(statement: list[Token], line: list[Token]) -> bool:
    if statement[-1].type not in OPERAND_ENDS:
        return True
    if line[0].type == "MINUS":
        # `-1 <= b` starts a statement, and `- b*x` goes on with one.
        is_directive = len(statement) > 1 and statement[1].type == "_COLON"
        return not (_has_relation(line) and (is_directive or _has_relation(statement)))
    return line[0].type not in OPERAND_STARTS


def _track_brackets(line: list[Token], unclosed: list[Token]) -> None:
    for token in line:
        if token.type == "OPEN":
            unclosed.append(token)
            if len(unclosed) > limits.DEPTH:
                message = f"Brackets are nested more than {limits.DEPTH} deep. Simplify this."
                raise Mistake(message, span_of(token))
        elif token.type == "CLOSE":
            if not unclosed:
                raise Mistake("This ')' closes no bracket. Remove it or add '('.", span_of(token))
            unclosed.pop()


def tokenise(text: str) -> list[list[Token]]:
    statements: list[list[Token]] = []
    unclosed: list[Token] = []
    ended = True
    for line, at_semicolon in _lines(text):
        if line:
            if ended or not (unclosed or _continues(statements[-1], line)):
                statements.append([])
            if len(statements) > limits.STATEMENTS:
                message = f"The model has more than {limits.STATEMENTS:,} statements. Shorten it."
                raise Mistake(message, span_of(line[0]))
            statements[-1] += line
            _check_length(statements[-1])
            _track_brackets(line, unclosed)
            ended = False
        if at_semicolon:
            if unclosed:
                raise Mistake("This '(' is never closed. Add its ')'.", span_of(unclosed[-1]))
            ended = True
    return statements
