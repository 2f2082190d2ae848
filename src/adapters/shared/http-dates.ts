const MONTHS = ['Jan', 'Feb', 'Mar', 'Apr', 'May', 'Jun', 'Jul', 'Aug', 'Sep', 'Oct', 'Nov', 'Dec'];
const DAY_NAME = '(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)';
const MONTH = `(?<month>${MONTHS.join('|')})`;
const TIME = String.raw`(?<hour>[01]\d|2[0-3]):(?<minute>[0-5]\d):(?<second>[0-5]\d|60)`;
const FORMATS = [
  String.raw`${DAY_NAME}, (?<day>\d\d) ${MONTH} (?<year>\d{4}) ${TIME} GMT`,
  String.raw`${DAY_NAME}[a-z]*day, (?<day>\d\d)-${MONTH}-(?<year>\d\d) ${TIME} GMT`,
  String.raw`${DAY_NAME} ${MONTH} (?<day>[ \d]\d) ${TIME} (?<year>\d{4})`,
].map((format) => new RegExp(`^${format}$`));

/**
 * Reads the three formats of RFC 9110, section 5.6.7, and gives NaN for anything else. `Date.parse` would find a date in
 * "build 2099", and would read the third format in local time.
 */
export function parseHttpDate(text: string | undefined): number {
  const parts = FORMATS.map((format) => format.exec(text ?? '')?.groups).find(Boolean);
  if (!parts) return Number.NaN;
  const part = (name: string): number => Number(parts[name]);
  const latestYear = new Date().getUTCFullYear() + 50;
  const year = parts.year?.length === 2 ? latestYear - ((latestYear - part('year')) % 100) : part('year');
  const midnight = new Date(Date.UTC(year, MONTHS.indexOf(parts.month ?? ''), part('day')));
  if (midnight.getUTCDate() !== part('day')) return Number.NaN;
  return midnight.getTime() + 1000 * (3600 * part('hour') + 60 * part('minute') + part('second'));
}
