//! The SQL of the queues.

use rusqlite::{Connection, Row, params};

use super::{rows, run, text};
use crate::clock;
use crate::store::rows::{JOB, JobRow, RANKS};
use crate::store::{Claim, Depth, Id, Job, LaneId, Queue, Result};

fn job_row(row: &Row<'_>) -> rusqlite::Result<JobRow> {
    Ok(JobRow {
        id: row.get(0)?,
        lane: row.get(1)?,
        share: row.get(2)?,
        rank: row.get(3)?,
        due: row.get(4)?,
        deadline: row.get(5)?,
        lease: row.get(6)?,
        attempts: row.get(7)?,
        repeat: row.get(8)?,
        task: text(row, 9)?.into(),
    })
}

pub fn job(connection: &Connection, id: Id) -> Result<Option<Job>> {
    rows(connection, &format!("SELECT {JOB} FROM jobs WHERE id = ?"), [id.0], job_row)?
        .pop()
        .map(JobRow::decode)
        .transpose()
}

/// Puts jobs under our lease, and sets aside any that cannot be read.
fn take(connection: &Connection, found: Vec<JobRow>, lease: i64) -> Result<Vec<Job>> {
    let mut jobs = Vec::with_capacity(found.len());
    for row in found {
        let id = row.id;
        match (JobRow { lease: Some(lease), ..row }).decode() {
            Ok(job) => {
                run(connection, "UPDATE jobs SET lease = ? WHERE id = ?", [lease, id])?;
                jobs.push(job);
            }
            Err(error) => {
                tracing::error!(job = %Id(id), %error, "a job is set aside");
                run(
                    connection,
                    "UPDATE jobs SET lane = ?, deadline = NULL WHERE id = ?",
                    params![LaneId::SetAside.to_string(), id],
                )?;
            }
        }
    }
    Ok(jobs)
}

pub fn claim_oldest(connection: &Connection, queue: &Queue, now: i64, max: usize, lease: i64) -> Result<Claim> {
    let (lane, share) = queue.columns();
    let sql =
        format!("SELECT {JOB} FROM jobs WHERE lane = ? AND share = ? AND rank = ? AND lease IS NULL ORDER BY due");
    let mut found = Vec::new();
    let mut next_due = None::<i64>;
    for rank in 0..RANKS.len() as i64 {
        let mut statement = connection.prepare_cached(&sql)?;
        for row in statement.query_map(params![lane, share, rank], job_row)? {
            let row = row?;
            if row.due > now || found.len() == max {
                next_due = Some(next_due.map_or(row.due, |due| due.min(row.due)));
                break;
            }
            found.push(row);
        }
    }
    Ok(Claim { jobs: take(connection, found, lease)?, next_due: next_due.map(clock::from_millis) })
}

pub fn claim_newest(connection: &Connection, queue: &Queue, now: i64, max: usize, lease: i64) -> Result<Claim> {
    let (lane, share) = queue.columns();
    let sql = format!(
        "SELECT {JOB} FROM jobs WHERE lane = ? AND share = ? AND rank = ? AND lease IS NULL AND due <= ?
         ORDER BY due DESC, id DESC LIMIT ?"
    );
    let mut found = Vec::new();
    for rank in 0..RANKS.len() as i64 {
        found.extend(rows(connection, &sql, params![lane, share, rank, now, (max - found.len()) as i64], job_row)?);
    }
    let jobs = take(connection, found, lease)?;
    Ok(Claim { jobs, ..claim_oldest(connection, queue, now, 0, lease)? })
}

pub fn claim_overdue(connection: &Connection, now: i64, max: usize, lease: i64) -> Result<Vec<Job>> {
    let sql = format!("SELECT {JOB} FROM jobs WHERE deadline <= ? AND lease IS NULL AND deadline IS NOT NULL LIMIT ?");
    take(connection, rows(connection, &sql, [now, max as i64], job_row)?, lease)
}

/// Skips from queue to queue in the index.
pub fn queues(connection: &Connection) -> Result<Vec<(Queue, i64)>> {
    let sql = "SELECT lane, share, rank, due FROM jobs WHERE lease IS NULL AND (lane, share, rank) >= (?, ?, ?)
               ORDER BY lane, share, rank, due LIMIT 1";
    let read =
        |row: &Row<'_>| Ok((row.get::<_, String>(0)?, row.get::<_, String>(1)?, row.get::<_, i64>(2)?, row.get(3)?));
    let mut firsts = Vec::new();
    let mut from = (String::new(), String::new(), 0);
    while let Some((lane, share, rank, due)) = rows(connection, sql, params![from.0, from.1, from.2], read)?.pop() {
        firsts.push((Queue::from_columns(&lane, &share), due));
        from = (lane, share, rank + 1);
    }
    Ok(firsts)
}

pub fn waiting(connection: &Connection, queue: &Queue, starts: &[[i64; 3]], end: i64, max: usize) -> Result<Vec<Job>> {
    let (lane, share) = queue.columns();
    let sql = format!(
        "SELECT {JOB} FROM jobs WHERE lane = ?1 AND share = ?2 AND rank = ?3 AND lease IS NULL AND due BETWEEN ?4 AND ?6
         AND (due, id) > (?4, ?5) ORDER BY due, id LIMIT ?7"
    );
    let mut found = Vec::new();
    for [rank, due, id] in starts {
        let values = params![lane, share, rank, due, id, end, (max - found.len()) as i64];
        found.extend(rows(connection, &sql, values, job_row)?);
    }
    Ok(found.into_iter().flat_map(JobRow::decode).collect())
}

pub fn depths(connection: &Connection) -> Result<Vec<Depth>> {
    let read = |row: &Row<'_>| {
        let queue = Queue::from_columns(&text(row, 0)?, &text(row, 1)?);
        Ok(Depth { queue, jobs: row.get::<_, i64>(2)? as u64, oldest: Id(row.get(3)?) })
    };
    rows(connection, crate::store::rows::DEPTHS, [], read)
}
