//! The count and the calculations of one group in one interval.

use oklog_common::codec::{Malformed, Put, Reader};

use super::decode_count;
use super::distinct::Distinct;
use super::numbers::Numbers;
use crate::api::{CalcReport, Figure};
use crate::calc::{Calc, Function};
use crate::name::FieldName;
use crate::number::{Number, Unit};

/// The standard error is 0.4%, so a count is within 2% in all but one case in a million.
const DISTINCT_BITS: u32 = 16;
const MAX_EXAMPLE_BYTES: usize = 60;

/// What is kept of one field's values. Calculations share one where they can.
#[derive(Clone, Debug)]
pub(super) struct Measure {
    pub field: FieldName,
    is_distinct: bool,
    keeps_distribution: bool,
}

impl Measure {
    pub(super) fn all_for(calcs: &[Calc]) -> Vec<Self> {
        let mut measures: Vec<Self> = Vec::new();
        for calc in calcs {
            let keeps_distribution = matches!(calc.function, Function::Percentile(_));
            match measures.iter_mut().find(|measure| measure.serves(calc)) {
                Some(measure) => measure.keeps_distribution |= keeps_distribution,
                None => measures.push(Self {
                    field: calc.field.clone(),
                    is_distinct: calc.function == Function::Distinct,
                    keeps_distribution,
                }),
            }
        }
        measures
    }

    pub(super) fn serves(&self, calc: &Calc) -> bool {
        self.field == calc.field && self.is_distinct == (calc.function == Function::Distinct)
    }
}

/// How a measure's values could be read, over all groups.
#[derive(Clone, Debug, Default)]
pub(super) struct Readings {
    values: u64,
    unreadable: u64,
    /// The least unreadable value, so that every node names the same one.
    example: Option<Vec<u8>>,
    unit: Unit,
}

impl Readings {
    #[cold]
    fn note_unreadable(&mut self, value: &[u8], count: u64) {
        let value = &value[..value.len().min(MAX_EXAMPLE_BYTES)];
        self.unreadable += count;
        if self.example.as_deref().is_none_or(|least| value < least) {
            self.example = Some(value.to_vec());
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        (self.values, self.unit) = (self.values + other.values, self.unit.max(other.unit));
        other.example.iter().for_each(|value| self.note_unreadable(value, other.unreadable));
    }

    pub(super) fn report(&self) -> CalcReport {
        let Self { values, unreadable, unit, .. } = *self;
        let example = self.example.as_deref().map(|value| String::from_utf8_lossy(value).into());
        CalcReport { values, unreadable, example, unit }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.values);
        out.put_varint(self.unreadable);
        out.put_blob(self.example.as_deref().unwrap_or_default());
        out.put_u8(self.unit as u8);
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (values, unreadable) = (decode_count(reader)?, decode_count(reader)?);
        let example = (unreadable > 0).then_some(reader.blob()?.to_vec());
        let unit = [Unit::None, Unit::Seconds, Unit::Bytes].get(usize::from(reader.u8()?));
        Ok(Self { values, unreadable, example, unit: unit.copied().unwrap_or_default() })
    }
}

#[derive(Clone, Debug)]
enum Accumulator {
    Numbers(Numbers),
    Distinct(Distinct<DISTINCT_BITS>),
}

#[derive(Clone, Debug)]
pub(super) struct Totals {
    pub count: u64,
    /// One for each measure.
    accumulators: Box<[Accumulator]>,
}

impl Totals {
    pub(super) fn new(measures: &[Measure]) -> Self {
        let empty = |measure: &Measure| match measure.is_distinct {
            true => Accumulator::Distinct(Distinct::default()),
            false => Accumulator::Numbers(Numbers::default()),
        };
        Self { count: 0, accumulators: measures.iter().map(empty).collect() }
    }

    /// Adds a value of the measure at `index`, and returns by how many bytes the state has grown.
    #[inline]
    pub(super) fn add(
        &mut self,
        index: usize,
        measure: &Measure,
        value: &[u8],
        readings: &mut Readings,
    ) -> usize {
        readings.values += 1;
        match &mut self.accumulators[index] {
            Accumulator::Distinct(distinct) => {
                let before = distinct.memory_bytes();
                distinct.add(value);
                distinct.memory_bytes().saturating_sub(before)
            }
            Accumulator::Numbers(numbers) => match Number::parse(value) {
                Some(number) => {
                    readings.unit = readings.unit.max(number.unit);
                    numbers.add(number, measure.keeps_distribution)
                }
                None => {
                    readings.note_unreadable(value, 1);
                    0
                }
            },
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.count += other.count;
        for pair in self.accumulators.iter_mut().zip(&other.accumulators) {
            match pair {
                (Accumulator::Numbers(own), Accumulator::Numbers(other)) => own.merge(other),
                (Accumulator::Distinct(own), Accumulator::Distinct(other)) => own.merge(other),
                _ => {}
            }
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        let heap = self.accumulators.iter().map(|accumulator| match accumulator {
            Accumulator::Numbers(numbers) => numbers.memory_bytes(),
            Accumulator::Distinct(distinct) => distinct.memory_bytes(),
        });
        2 * size_of::<Self>() + size_of_val(&*self.accumulators) + heap.sum::<usize>()
    }

    /// Applies `function` to the measure at `index`. Returns `None` if there was no number.
    pub(super) fn figure(&self, index: usize, function: Function) -> Option<Figure> {
        let numbers = match &self.accumulators[index] {
            Accumulator::Distinct(distinct) => return Some(Figure::Whole(distinct.count() as i64)),
            Accumulator::Numbers(numbers) => Some(numbers).filter(|numbers| numbers.count > 0)?,
        };
        Some(match function {
            Function::Sum => numbers.whole_sum().map_or(numbers.sum().into(), Figure::Whole),
            Function::Avg => (numbers.sum() / numbers.count as f64).into(),
            Function::Min => numbers.min.into(),
            Function::Max => numbers.max.into(),
            Function::Percentile(share) => numbers.percentile(share).into(),
            Function::Distinct => return None,
        })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.count);
        for accumulator in &self.accumulators {
            match accumulator {
                Accumulator::Numbers(numbers) => numbers.encode(out),
                Accumulator::Distinct(distinct) => distinct.encode(out),
            }
        }
    }

    pub(super) fn decode(measures: &[Measure], reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let count = decode_count(reader)?;
        let accumulators = measures.iter().map(|measure| match measure.is_distinct {
            true => Distinct::decode(reader).map(Accumulator::Distinct),
            false => Numbers::decode(reader).map(Accumulator::Numbers),
        });
        Ok(Self { count, accumulators: accumulators.collect::<Result<_, _>>()? })
    }
}
