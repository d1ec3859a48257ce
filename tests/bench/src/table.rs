//! Medians, spreads and ratios.

use std::fmt;

struct Row {
    name: String,
    unit: &'static str,
    values: Vec<f64>,
    /// The row that it is compared with.
    base: Option<String>,
}

#[derive(Default)]
pub struct Table(Vec<Row>);

impl Row {
    fn median(&self) -> f64 {
        (self.values[self.values.len() / 2] + self.values[(self.values.len() - 1) / 2]) / 2.0
    }
}

impl Table {
    pub fn add(&mut self, name: &str, unit: &'static str, value: f64, base: Option<&str>) {
        let at = self.0.iter().position(|row| row.name == name && row.unit == unit).unwrap_or_else(|| {
            self.0.push(Row { name: name.into(), unit, values: Vec::new(), base: base.map(str::to_owned) });
            self.0.len() - 1
        });
        self.0[at].values.push(value);
        self.0[at].values.sort_by(f64::total_cmp);
    }
}

fn number(value: f64) -> String {
    format!(
        "{value:.*}",
        if value >= 100.0 {
            0
        } else if value >= 1.0 {
            1
        } else {
            3
        }
    )
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:<46}{:>9} {:<21}{:<18}Ratio", "Case", "Median", "", "Spread")?;
        for (index, row) in self.0.iter().enumerate() {
            let name = if index > 0 && self.0[index - 1].name == row.name { "" } else { &row.name };
            let spread = format!("{}-{}", number(row.values[0]), number(row.values[row.values.len() - 1]));
            let base = self.0.iter().find(|other| Some(&other.name) == row.base.as_ref() && other.unit == row.unit);
            let ratio =
                base.map(|base| format!("{:.2} of {}", row.median() / base.median(), base.name)).unwrap_or_default();
            let line = format!("{name:<46}{:>9} {:<21}{spread:<18}{ratio}", number(row.median()), row.unit);
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
