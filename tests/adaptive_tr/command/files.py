"""Small .nl files: from Pyomo's writer, by hand, and turned into binary."""

import io
import struct

from pyomo.repn.plugins.nl_writer import NLWriter


def written(model, **keywords):
    """The file, and what the writer says of it."""
    text = io.StringIO()
    plain = {"linear_presolve": False, "scale_model": False}
    info = NLWriter().write(model, text, io.StringIO(), io.StringIO(), **plain | keywords)
    return text.getvalue().encode(), info


def by_hand(objective, n=2, extra="", sizes="0 1 0 0", discrete="0 0 0 0 0"):
    """A model without constraints; the words of `objective` and `extra` become lines."""
    header = f"g3 1 1 0\n{n} {sizes}\n0 1\n0 0\n0 {n} 0\n0 0 0 1\n{discrete}\n0 0\n0 0\n0 0 0 0 0\n"
    lines = ["O0 0", *objective.split(), "b", *["3"] * n, *extra.split()]
    return (header + "".join(f"{line}\n" for line in lines)).encode()


def as_binary(text, order="<"):
    """Of a file whose strings hold no line end."""
    lines = text.decode().splitlines()
    header, lines = lines[:10], iter(lines[10:])
    header[0] = "b" + header[0][1:]
    header[5] = " ".join([*header[5].split()[:2], "1" if order == "<" else "2", "1"])
    n, m = map(int, header[1].split()[:2])
    parts = ["".join(f"{line}\n" for line in header).encode()]

    def pack(layout, line):
        words = line.partition("#")[0].split()
        for kind, word in zip(layout, words, strict=False):
            if kind == "s":
                parts.append(struct.pack(order + "i", len(word)) + word.encode())
            else:
                parts.append(struct.pack(order + kind, float(word) if kind == "d" else int(word)))
        return words

    layouts = dict.fromkeys("Cvodxk", "i") | dict.fromkeys("OJGf", "ii")
    layouts |= {"V": "iii", "F": "iiis", "S": "iis", "n": "d", "r": "", "b": ""}
    for line in lines:
        key = line[0]
        if key.isdigit():  # the length of a list
            pack("i", line)
            continue
        parts.append(key.encode())
        if key == "h":
            size, _, string = line[1:].partition(":")
            parts.append(struct.pack(order + "i", int(size)) + string[: int(size)].encode())
            continue
        words = pack(layouts[key], line[1:])
        if key in "rb":
            for _ in range(m if key == "r" else n):
                parts.append((line := next(lines))[:1].encode())
                pack("dd", line[1:])
        elif key in "dxkVJGS":
            is_integer = key == "k" or (key == "S" and int(words[0]) < 4)
            for _ in range(int(words[key not in "dxk"])):
                pack("ii" if is_integer else "id", next(lines))
    return b"".join(parts)
