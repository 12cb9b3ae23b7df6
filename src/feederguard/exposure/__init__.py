"""What M liars can do to a grid, and what to harden.

If M liars can make two states look alike, the true readings of those states differ by more than
twice the error bound at no more than 2 M meters, which are called *void* here. A port's
*exposure* is half the largest difference of its voltage between two such states.
"""
