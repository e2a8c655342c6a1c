"""The named integrators of the papers other than Tuckerman's, a file for each."""
