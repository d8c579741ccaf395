"""The network of Appendix A, and its file format. Start reading at `network.py`.

A tensor's name ends in its shape, a letter to an axis:

    B  tasks                        E  width of a cell or slot     H  heads
    N  rows, context first          D  width of a row              P  size of a head
    T  context rows                 K  slots                       S  size of Mamba-2's state
    Q  query rows                   C  classes                     I  inner width of Mamba-2
    R  rows of all tasks, B x N     G  independent sets            Z  chunks of a sequence
    M  features                     L  tokens in one of the G      F  any other feature axis
"""
