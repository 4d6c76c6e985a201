"""Does what a guide says, and compares what is printed with what the guide shows."""

import re
import time

from tests.guides.page import DOCS, actions, patched

PATIENCE = 30
# A reader would run these again if a transfer or a flush were still under way. They change nothing.
_ONLY_LOOKS = re.compile(r"(secondaryd (status|trace|probe|history|diff)|dig|curl)\b")
_VARYING = {
    r"\d{4}-\d\d-\d\d[ T][\d:.]+(Z| UTC)": "TIME",
    r"\b\d+[wdhms]( \d+[hms])?\b|\b[\d.]+ m?s\b": "SPAN",
    r"\b[\d.]+ [kMG]?B\b": "SIZE",
    r"\b(process|pid) \d+": "PROCESS",
    r"\b\d+\.\d+\.\d+\b": "VERSION",
    r"\((un)?compiled[^)]*\)": "BUILD",
    r"[ \t]+": " ",
    r"(?<=rolled back by )\S+(?= \(this server\))": "HOST",  # Without an identity, it is the machine's name.
    r"^next attempt .*": "next attempt",
    r"(?<=^last success SPAN ago, )SOA check with": "AXFR from",  # A repeated NOTIFY brings one more check.
}


def steady(line):
    """The line without what differs from one run to the next."""
    words = re.split(r"(\d+\.\d+\.\d+\.\d+)", line.strip())
    for pattern, name in _VARYING.items():
        words[::2] = [re.sub(pattern, name, word) for word in words[::2]]
    return "".join(words)


def shows(shown, output):
    """A line of three dots stands for any lines. A zone's count of queries comes and goes with the test's own."""
    shown, printed = (
        [line for line in map(steady, lines) if not re.fullmatch(r"queries [\d,]+", line)]
        for lines in (shown, output.splitlines())
    )
    pattern = "".join("(?:.*\n)*" if line == "..." else re.escape(line) + "\n" for line in shown)
    return bool(re.fullmatch(pattern, "".join(line + "\n" for line in printed)))


class Reader:
    def __init__(self, name, machines):
        self.page, self._machines = DOCS / name, machines
        self.left = actions(self.page)

    def fill_in(self, placeholder, value):
        for action in self.left:
            action.lines[:] = (line.replace(placeholder, value) for line in action.lines)

    def take(self, section, *steps):
        """The actions of a section, or of some of its steps, which then count as done."""
        taken = [
            action for action in self.left if action.section == section and action.step in (steps or [action.step])
        ]
        assert taken, f"{self.page.name} has nothing left to do in {section!r} {steps}"
        self.left = [action for action in self.left if action not in taken]
        return taken

    def follow(self, section, *steps, or_else=None):
        """`or_else` is what is printed if the daemon has got there first."""
        for action in self.take(section, *steps):
            machine = self._machines[action.host]
            text = "".join(f"{line}\n" for line in action.lines)
            match action.verb:
                case "run":
                    self._run(machine, action, or_else)
                case "save as":
                    machine.write(action.subject, text)
                case "add to":
                    machine.write(action.subject, f"{machine.read(action.subject)}\n{text}")
                case "change":
                    machine.write(action.subject, patched(machine.read(action.subject), action.lines))

    def _run(self, machine, action, or_else):
        """A command may fail only where the guide shows what it then says."""
        deadline, pause = time.monotonic() + PATIENCE * bool(_ONLY_LOOKS.match(action.subject)), 0.2
        while True:
            code, output = machine.run(action.subject)
            if output == or_else or (shows(action.lines, output) and (code == 0 or action.lines)):
                return
            if time.monotonic() > deadline:
                self.differs(action, code, output)
                return
            time.sleep(pause := pause * 1.5)

    def differs(self, action, code, output):
        shown = "\n".join(action.lines)
        place = f"{self.page.name}:{action.line}: {action.subject}"
        logs = "".join(
            f"\nThe log of {name} on {host} ends:\n{machine.log(name)[-1500:]}"
            for host, machine in self._machines.items()
            for name in machine.services
        )
        raise AssertionError(f"{place}\nThe guide shows:\n{shown}\nBut it exits {code}, and prints:\n{output}{logs}")
