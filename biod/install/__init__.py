"""The files that go with the programs. The links here put them in the wheel."""
