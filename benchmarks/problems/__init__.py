"""Problems for the suites of the quality benchmark. They use only public names of the library."""
