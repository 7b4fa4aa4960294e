"""Fields of pixels, by operators alone: no array is states by states."""
