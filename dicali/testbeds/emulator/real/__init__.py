"""``dicali compare emulator --set system=record``: an emulator of a gridded record in a file."""
