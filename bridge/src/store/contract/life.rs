//! Opening, sharing and closing.

use super::*;

on_both_stores!(
    a_lone_store_leads_and_takes_writes_until_it_is_closed,
    an_inspector_reads_beside_the_service_and_cannot_write,
);

#[tokio::test]
async fn sqlites_log_is_moved_and_starts_again_while_commits_go_on() {
    let case = async |store: &Bench| {
        let Location::Sqlite(path) = store.place.location() else { unreachable!() };
        let file = rusqlite::Connection::open(path).unwrap();
        let mut ids = Vec::new();
        let logged = || file.query_row("PRAGMA wal_checkpoint(NOOP)", [], |row| row.get::<_, i64>(1)).unwrap();
        let mut max = 0;
        eventually(async || {
            let id = store.next_id();
            store.write(|batch| batch.insert_message(id, id, &mut message())).await;
            ids.push(id);
            max = logged().max(max);
            logged() < max
        })
        .await;
        assert!(max < 8000, "SQLite's own checkpoint did it, at {max} pages");
        for id in ids {
            assert!(store.message(id).await.unwrap() == message());
        }
    };
    Bench::run(Scratch::sqlite(), case).await;
}

mod reopening {
    use super::*;

    /// Opens a store, fills it and closes it.
    async fn used(place: Scratch) -> Scratch {
        let store = Bench { store: place.location().open().await.unwrap(), place };
        let running = Job { lease: Some(store.lease()), ..job(1) };
        let future = Job { id: Id(i64::MAX >> 1), ..job(2) };
        store
            .write(|batch| {
                for job in [running, future].iter() {
                    batch.insert_job(job);
                }
            })
            .await;
        store.close().await;
        store.place
    }

    async fn frees_leases_as_repeats_and_gives_no_id_again(place: Scratch) {
        let case = async |store: &Bench| {
            let jobs = store.claim(&queue("shop"), at(9), 9, Order::OldestFirst).await.unwrap().jobs;
            assert_eq!(jobs.iter().map(|job| job.repeat).collect::<Vec<_>>(), [true, false]);
            assert!(store.next_id() > jobs[1].id);
        };
        Bench::run(used(place).await, case).await;
    }

    async fn assert_refused(place: &Scratch, words: &str) {
        for result in [place.location().open().await, place.location().inspect().await] {
            let error = format!("{:#}", result.err().unwrap());
            assert!(error.contains(words), "{error}");
        }
    }

    #[tokio::test]
    async fn sqlite_frees_leases_as_repeats_and_gives_no_id_again() {
        frees_leases_as_repeats_and_gives_no_id_again(Scratch::sqlite()).await;
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn postgres_frees_leases_as_repeats_and_gives_no_id_again() {
        frees_leases_as_repeats_and_gives_no_id_again(Scratch::postgres().await).await;
    }

    #[tokio::test]
    async fn a_file_of_a_newer_release_or_another_program_is_refused_untouched() {
        for (change, words) in [("user_version = 999", "a newer mmbridge"), ("application_id = 7", "another program")] {
            let place = used(Scratch::sqlite()).await;
            place.execute(&format!("PRAGMA {change}")).await;
            let Location::Sqlite(path) = place.location() else { unreachable!() };
            let before = std::fs::read(&path).unwrap();
            assert_refused(&place, words).await;
            assert!(std::fs::read(&path).unwrap() == before);
        }
    }

    #[tokio::test]
    #[ignore = "needs PostgreSQL"]
    async fn a_database_of_a_newer_release_is_refused_untouched() {
        let place = used(Scratch::postgres().await).await;
        place.execute("INSERT INTO schema_versions VALUES (999); UPDATE jobs SET lease = 5").await;
        let Scratch::Schema { name, client, .. } = &place else { unreachable!() };
        let sql = "SELECT schema_to_xml(current_schema, true, false, '')::text || last_value FROM node_numbers";
        let contents = async || client.query_one(sql, &[]).await.unwrap().get::<_, String>(0);
        let before = contents().await;
        assert_refused(&place, "a newer mmbridge").await;
        assert_eq!(contents().await, before);
        place.execute(&format!("DROP SCHEMA {name} CASCADE")).await;
    }

    #[tokio::test]
    async fn a_file_in_use_is_refused_under_any_name() {
        let case = async |store: &Bench| {
            let Location::Sqlite(path) = store.place.location() else { unreachable!() };
            let link = path.with_file_name("link.db");
            std::os::unix::fs::symlink(&path, &link).unwrap();
            for name in [path, link] {
                let error = format!("{:#}", Location::Sqlite(name).open().await.err().unwrap());
                assert!(error.contains("another mmbridge is using it"), "{error}");
            }
        };
        Bench::run(Scratch::sqlite(), case).await;
    }
}

async fn a_lone_store_leads_and_takes_writes_until_it_is_closed(store: &Bench) {
    assert!(store.is_leader() && store.holds(store.lease()) && store.next_id() < store.next_id());
    assert_eq!(store.is_shared(), matches!(store.place, Scratch::Schema { .. }));
    assert_eq!(store.check().await, Ok(()));
    store.close().await;
    assert!(store.check().await.is_err());
    assert!(matches!(store.attempt(|batch| batch.insert_job(&job(1))).await, Err(StoreError::Unavailable(_))));
}

async fn an_inspector_reads_beside_the_service_and_cannot_write(store: &Bench) {
    let running = Job { lease: Some(store.lease()), ..job(1) };
    store.write(|batch| batch.insert_job(&running)).await;
    let inspector = store.place.location().inspect().await.unwrap();
    let mut batch = Batch::default();
    assert_eq!(inspector.job(id(1)).await.unwrap().unwrap().lease, running.lease);
    batch.discard_job(id(1));
    assert!(inspector.commit(batch).await.is_err());
    inspector.close().await;
    store.write(|batch| batch.delete_job(&running)).await;
}
