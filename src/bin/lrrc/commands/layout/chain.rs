//! A Markov chain on the number of nodes that are down, and the chance that it ends in a loss.
//!
//! The chances of interest are far below the rounding error of 1. So nothing here subtracts one
//! chance from another: sums and products of positive numbers keep their relative precision.

/// The least chance that is reported.
pub const LEAST_CHANCE: f64 = 1e-100;
/// Chances under this count as none, which keeps their products out of the slow subnormal range.
const NEGLIGIBLE: f64 = 1e-150;
/// The time is cut into at least 2 to this power of steps, so that the way through 256 states
/// seldom takes several moves in one of them.
const LEAST_HALVINGS: i32 = 12;
/// The terms of the series for one step, in which half a move is expected at most.
const TERMS: u32 = 18;

/// The rates at which one state is left, in moves for each unit of time.
pub struct State {
    /// To the next state. In the last state it is 0.
    pub worse: f64,
    /// To the state before. In the first state it is 0.
    pub better: f64,
    /// To the loss of data, which is final.
    pub loss: f64,
}

impl State {
    fn total(&self) -> f64 {
        self.worse + self.better + self.loss
    }
}

type Matrix = Vec<Vec<f64>>;

/// The chance of a loss within one unit of time, starting from the first state.
pub fn chance_of_loss(states: &[State]) -> f64 {
    let fastest = states.iter().map(State::total).fold(0.0, f64::max);
    let halvings = ((2.0 * fastest).log2().ceil() as i32).max(LEAST_HALVINGS);
    let mut chances = one_step(states, fastest, 0.5f64.powi(halvings));
    for _ in 0..halvings {
        chances = product(&chances, &chances);
        normalize(&mut chances);
    }
    chances[0][states.len()].max(LEAST_CHANCE)
}

/// The chance of getting from each state to each other in `time`. The loss is the last state.
///
/// That is the exponential of the rates. Adding `fastest` to their diagonal makes every term of
/// its series positive, and only scales the sum.
fn one_step(states: &[State], fastest: f64, time: f64) -> Matrix {
    let lost = states.len();
    let mut rates = vec![vec![0.0; lost + 1]; lost + 1];
    for (index, state) in states.iter().enumerate() {
        rates[index][index] += fastest - state.total();
        rates[index][index + 1] += state.worse;
        rates[index][index.saturating_sub(1)] += state.better;
        rates[index][lost] += state.loss;
    }
    rates[lost][lost] = fastest;

    // Horner's rule, from the last term to the first.
    let mut sum = vec![vec![0.0; lost + 1]; lost + 1];
    for term in (1..=TERMS).rev() {
        sum = product(&rates, &sum);
        for (index, row) in sum.iter_mut().enumerate() {
            let factor = time / f64::from(term);
            row.iter_mut().for_each(|entry| *entry *= factor);
            row[index] += 1.0;
        }
    }
    normalize(&mut sum);
    sum
}

fn product(left: &Matrix, right: &Matrix) -> Matrix {
    let row_of_product = |factors: &Vec<f64>| {
        let mut sums = vec![0.0; factors.len()];
        for (&factor, row) in factors.iter().zip(right) {
            if factor > 0.0 {
                let pairs = sums.iter_mut().zip(row);
                pairs.for_each(|(sum, entry)| *sum += factor * entry);
            }
        }
        sums
    };
    left.iter().map(row_of_product).collect()
}

/// Makes each row add up to 1, so that rounding errors do not double with every squaring.
fn normalize(chances: &mut Matrix) {
    for row in chances {
        let total: f64 = row.iter().sum();
        for chance in row {
            *chance /= total;
            if *chance < NEGLIGIBLE {
                *chance = 0.0;
            }
        }
    }
}
