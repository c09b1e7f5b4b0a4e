//! The one source of chance.

/// Gives the bytes of a script while they last, and then SplitMix64.
#[derive(Clone, Default)]
pub struct Dice<'a> {
    script: &'a [u8],
    state: u64,
}

impl<'a> Dice<'a> {
    pub fn new(seed: u64) -> Self {
        Self::scripted(seed, &[])
    }

    /// Lets a fuzzer make the first choices, one for each byte.
    pub fn scripted(state: u64, script: &'a [u8]) -> Self {
        Self { script, state }
    }

    fn word(&mut self) -> u64 {
        self.state = self.state.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let z = (self.state ^ (self.state >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        z ^ (z >> 31)
    }

    pub fn below(&mut self, end: usize) -> usize {
        match self.script.split_off_first() {
            Some(&byte) => byte as usize * end.div_ceil(256) % end,
            None => (self.word() % end as u64) as usize,
        }
    }

    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == times - 1
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// An index into `weights`, each as likely as it is heavy.
    pub fn weighted(&mut self, weights: &[usize]) -> usize {
        let (mut sum, mark) = (0, self.below(weights.iter().sum()));
        let passes = |weight: &usize| {
            sum += weight;
            sum > mark
        };
        weights.iter().position(passes).unwrap()
    }

    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        let words = std::iter::repeat_with(|| self.word().to_le_bytes());
        words.flatten().take(count).collect()
    }
}
