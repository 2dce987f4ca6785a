"""The paper's measurements repeated on the emulator, its figures, and its numbers beside ours."""
