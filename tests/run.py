"""Runs the tests whose names hold one of the arguments, or all of them, and ends with the tally."""
import sys
import time
import unittest
from pathlib import Path


class TimedResult(unittest.TextTestResult):
    def startTest(self, test):
        self.began = time.monotonic()
        self.problems = len(self.failures), len(self.errors)
        self.skips = len(self.skipped)
        super().startTest(test)

    def stopTest(self, test):
        super().stopTest(test)
        problems = self.failures[self.problems[0]:] + self.errors[self.problems[1]:]
        self.verdicts.append("FAILED" if problems else "skipped" if len(self.skipped) > self.skips else "ok")
        why = f" ({self.skipped[-1][1]})" if self.verdicts[-1] == "skipped" else ""
        print(f"{self.verdicts[-1]:7} {time.monotonic() - self.began:5.1f} s  {test.id()}{why}", flush=True)
        self.printErrorList("FAILED", problems)  # at once, since a long run may be cut short
        self.stream.flush()


def main():
    loader = unittest.TestLoader()
    loader.testNamePatterns = [f"*{word}*" for word in sys.argv[1:]] or None
    result = TimedResult(unittest.runner._WritelnDecorator(sys.stdout), False, 0)
    result.verdicts = []
    loader.discover(str(Path(__file__).parent)).run(result)
    result.printErrorList("FAILED", [error for error in result.errors if not isinstance(error[0], unittest.TestCase)])
    passed, failed, skipped = (result.verdicts.count(verdict) for verdict in ("ok", "FAILED", "skipped"))
    if not result.wasSuccessful():
        failed = max(failed, 1)  # a module or a class that could not be set up
    print(f"{passed} passed, {failed} failed" + (f", {skipped} skipped" if skipped else ""))
    return 1 if failed or not passed else 0


if __name__ == "__main__":
    sys.exit(main())
