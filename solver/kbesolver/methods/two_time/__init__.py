"""The Kadanoff-Baym equations for G(t, t'), with any self-energy."""
