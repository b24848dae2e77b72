"""What only programs of earlier releases call. `matformer.moved` leads them here."""
