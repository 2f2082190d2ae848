import type { Membership } from 'covey-cache';

/** Tabs come and go, so they keep their list in IndexedDB. Its transactions are atomic across tabs; localStorage has none. */
export async function indexedDbMembership(name: string): Promise<Membership> {
  const database = await new Promise<IDBDatabase>((resolve, reject) => {
    const opening = indexedDB.open(name);
    opening.onupgradeneeded = () => opening.result.createObjectStore('fleets');
    opening.onsuccess = () => resolve(opening.result);
    opening.onerror = () => reject(opening.error);
  });

  function change(fleet: string, next: (record?: string) => string | undefined): Promise<string | undefined> {
    return new Promise((resolve, reject) => {
      const transaction = database.transaction('fleets', 'readwrite');
      const fleets = transaction.objectStore('fleets');
      const reading = fleets.get(fleet);
      reading.onsuccess = () => {
        const record = next(reading.result);
        if (record !== reading.result) fleets.put(record, fleet);
        transaction.oncomplete = () => resolve(record);
      };
      transaction.onabort = () => reject(transaction.error);
    });
  }

  return {
    read: (fleet) => change(fleet, (record) => record),
    swap: (fleet, expected, next) => change(fleet, (record) => (record === expected ? next : record)),
  };
}
