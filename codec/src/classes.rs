//! The classes of `msr`: how many packets a node stores, and which of them rebuild another node.
//!
//! A node's packets are numbered z = 0 .. α − 1, and z has t digits in base m. Nodes are indices
//! from 0 here.

/// The most packets in a stripe, and on one node.
pub(crate) const MAX_FILE_PACKETS: usize = 256;
const MAX_NODE_PACKETS: usize = 32;

/// The classes of the n = k + m nodes. Needs m ≥ 2.
#[derive(Clone, Copy)]
pub(crate) struct Classes {
    n: usize,
    m: usize,
    /// t: the digits in a packet's number.
    digits: usize,
}

/// A digit y and a value x. Its nodes are rebuilt from the packets whose digit y is x.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class {
    /// mʸ: the place value of the digit.
    pub place: usize,
    /// x: the value of the digit.
    pub value: usize,
}

impl Classes {
    /// Takes as many digits as fit within the limits on packets, and as the nodes can use.
    pub(crate) fn new(k: usize, m: usize) -> Self {
        let n = k + m;
        let fits = |&digits: &usize| {
            let packets = m.pow(digits as u32);
            let last_digit_is_used = (digits - 1) * m < n;
            packets <= MAX_NODE_PACKETS && k * packets <= MAX_FILE_PACKETS && last_digit_is_used
        };
        let digits = (1..).take_while(fits).count();
        Self { n, m, digits }
    }

    /// α = mᵗ: the packets that a node stores for a stripe.
    pub(crate) fn node_packets(self) -> usize {
        self.m.pow(self.digits as u32)
    }

    /// The class of `node`. Counting from the last node gives the parity nodes one digit, which
    /// keeps encoding short.
    pub(crate) fn of(self, node: usize) -> Class {
        let class = (self.n - 1 - node) % (self.m * self.digits);
        Class {
            place: self.m.pow((class / self.m) as u32),
            value: class % self.m,
        }
    }

    /// The packets that the other nodes send to rebuild `lost`, each as α times its node, plus z.
    pub(crate) fn sent_for(self, lost: usize) -> impl Iterator<Item = usize> {
        let packets = self.node_packets();
        let class = self.of(lost);
        let helpers = (0..self.n).filter(move |&node| node != lost);
        helpers.flat_map(move |helper| {
            let sends_all = self.of(helper) == class;
            (0..packets)
                .filter(move |z| sends_all || z / class.place % self.m == class.value)
                .map(move |z| helper * packets + z)
        })
    }
}
