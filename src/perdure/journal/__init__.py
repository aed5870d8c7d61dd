"""What a stream holds and the rules that it keeps. Pure: no I/O and no asyncio."""
