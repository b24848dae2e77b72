from tests.matformer.espresso.stand_in import replay

__all__ = ["replay"]
