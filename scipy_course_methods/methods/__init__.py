"""One file per algorithm: its options, its loop and its public function."""
