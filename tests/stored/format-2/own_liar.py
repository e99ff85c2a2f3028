"""A source that raises the prices that it declares to the audit, from round 20 on.

rot-net run paper --liar s1=own_liar.py --delay 5ms --on-lost replan
"""

import rot_net


class Overcharger(rot_net.Liar):
    def rewrite(self, message):
        if message.kind == "declaration" and message.round >= 20:
            prices = self.data.links[message.to]  # A declaration ends with a price for each edge of its link.
            message.values[-prices:] += self.random.uniform(0.5, 1.5)
        return message
